//! `shell`: the calls of `dufs-edit`, one to a line.

mod browse;
mod complete;
mod line;
mod script;
mod terminal;

use std::io::{IsTerminal, Read};
use std::path::Path;

use super::arguments::EditOptions;
use super::target::working_file;
use crate::error::{Error, Result};
use crate::ui::cli::VolumeArgs;

pub fn run(
    image: &Path,
    script: Option<&Path>,
    volume: &VolumeArgs,
    options: EditOptions,
    output: Option<&Path>,
) -> Result<()> {
    let target = line::ShellTarget { image, volume, options };
    match script {
        None if std::io::stdin().is_terminal() => {
            let image = working_file(image, volume, output)?;
            terminal::run(line::ShellTarget { image, ..target })
        }
        Some(path) if path != "-" => {
            let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, &error))?;
            script::run(&bytes, target, output, true)
        }
        _ => {
            let mut bytes = Vec::new();
            let read = std::io::stdin().read_to_end(&mut bytes);
            read.map_err(|error| Error::io("read", Path::new("standard input"), &error))?;
            script::run(&bytes, target, output, false)
        }
    }
}
