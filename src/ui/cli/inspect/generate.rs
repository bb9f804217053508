//! `generate`: man pages and shell completions, from the definitions that `--help` uses.

use std::io::{self, Write};
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::arguments::{self, Artifact};
use super::output::Output;
use crate::error::Error;
use crate::text;
use crate::ui::cli::{Done, edit, exit, fsck};

/// A file's name and content.
type Page = (String, Vec<u8>);

pub fn run(what: Artifact, directory: &Path, out: &mut Output) -> Done {
    let mut pages = Vec::new();
    for command in [arguments::grammar(), fsck::FsckArguments::command(), edit::grammar()] {
        let mut command = command.disable_help_subcommand(true);
        command.set_bin_name(command.get_name().to_string());
        command.build();
        match what {
            Artifact::Man => man_pages(&command, &mut pages)?,
            Artifact::Bash => pages.push(completions(Shell::Bash, &command)),
            Artifact::Zsh => pages.push(completions(Shell::Zsh, &command)),
            Artifact::Fish => pages.push(completions(Shell::Fish, &command)),
            Artifact::Elvish => pages.push(completions(Shell::Elvish, &command)),
            Artifact::Powershell => pages.push(completions(Shell::PowerShell, &command)),
        }
    }
    std::fs::create_dir_all(directory)
        .map_err(|cause| Error::io("make the directory", directory, &cause))?;
    for (name, content) in pages {
        let path = directory.join(name);
        std::fs::write(&path, content).map_err(|cause| Error::io("write", &path, &cause))?;
        writeln!(out, "{}", text::host_path(&path))?;
    }
    Ok(exit::CLEAN)
}

fn man_pages(command: &Command, pages: &mut Vec<Page>) -> io::Result<()> {
    let source = concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION"));
    let man = Man::new(command.clone().after_help(None::<&str>)).source(source);
    let mut content = Vec::new();
    man.render(&mut content)?;
    // Left to clap_mangen, the columns of the examples would be filled like a paragraph.
    if let Some(examples) = command.get_after_help() {
        let mut section = Roff::new();
        section.control("SH", ["EXAMPLES"]).control("nf", []);
        for line in examples.to_string().lines().skip(1) {
            section.text([roman(line)]);
        }
        content.extend(section.control("fi", []).to_roff().bytes());
    }
    pages.push((man.get_filename(), content));
    for subcommand in command.get_subcommands() {
        man_pages(subcommand, pages)?;
    }
    Ok(())
}

fn completions(shell: Shell, command: &Command) -> Page {
    let mut content = Vec::new();
    shell.generate(command, &mut content);
    (shell.file_name(command.get_name()), content)
}
