//! The shell's commands that only read: `cd`, `pwd`, `ls`, `cat` and `get`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::line::{Browse, ShellTarget};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::job::export::{self, ContentStream, CopyOptions};
use crate::model::{Kind, NodeId};
use crate::progress::Progress;
use crate::text;
use crate::ui::cli::edit::call::absolute;
use crate::ui::cli::inspect::list::{self, ListStyle};
use crate::ui::cli::inspect::output::Output;
use crate::ui::cli::note;
use crate::write::plan::edit::Session;

/// `directory` is the current one, which `cd` changes.
pub fn run(
    command: &Browse,
    session: &mut Session,
    directory: &mut Vec<u8>,
    target: ShellTarget,
) -> Result<()> {
    let find = |analysis: &Analysis, path: &OsString, usual: Kind| {
        analysis.lookup(&absolute(directory, path), target.options.kind.unwrap_or(usual))
    };
    match command {
        Browse::Cd { path } => {
            let path = path.as_ref().map_or(b"/".to_vec(), |path| absolute(directory, path));
            let dir = session.directory(&path)?;
            *directory = session.path(dir);
            Ok(())
        }
        Browse::Pwd => to_stdout(|out| writeln!(out, "{}", text::escape(directory))),
        Browse::Ls { long, recursive, path } => {
            let analysis = session.preview()?;
            let node = find(analysis, path.as_ref().unwrap_or(&".".into()), Kind::Dir)?;
            let style = ListStyle { recursive: *recursive, long: *long, by_name: true };
            to_stdout(|out| list::ls(analysis, node, style, out))
        }
        Browse::Cat { path } => {
            let analysis = session.preview()?;
            let node = find(analysis, path, Kind::File)?;
            require_file(analysis, node)?;
            to_stdout(|out| io::copy(&mut ContentStream::whole(analysis, node), out).map(drop))?;
            require_complete(analysis, node)
        }
        Browse::Get { recursive, path, host } => {
            let analysis = session.preview()?;
            let node = find(analysis, path, if *recursive { Kind::Dir } else { Kind::File })?;
            if !recursive {
                require_file(analysis, node).map_err(|error| error.hint(Hint::Recurse))?;
            }
            get(analysis, node, host, target.image)
        }
    }
}

/// A closed pipe is no reason to skip the rest of a script.
pub fn to_stdout(print: impl FnOnce(&mut Output) -> io::Result<()>) -> Result<()> {
    let mut out = Output::new(false);
    match print(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::io("write to", Path::new("standard output"), &error))
        }
        _ => Ok(()),
    }
}

fn require_file(analysis: &Analysis, node: NodeId) -> Result<()> {
    if analysis.volume[node].kind != Kind::File {
        return Err(Error::refused(format!("{} is not a file", analysis.volume.shown(node))));
    }
    Ok(())
}

/// Asked after the file was read.
fn require_complete(analysis: &Analysis, node: NodeId) -> Result<()> {
    match analysis.missing_bytes(node) {
        0 => Ok(()),
        missing => Err(Error::new(
            ErrorKind::Io,
            format!("{}: {}", analysis.volume.shown(node), export::lacks(missing)),
        )),
    }
}

/// No host file is replaced: an earlier `put` of the script reads its file only at the end.
fn get(analysis: &Analysis, node: NodeId, host: &Path, image: &Path) -> Result<()> {
    if analysis.volume[node].is_dir() || host.is_dir() {
        let request = CopyOptions::out_of(image, false, false);
        let outcome = export::extract(analysis, node, host, &request, &Progress::default())
            // Its hint is to overwrite, which `get` has no flag for.
            .map_err(|error| Error::new(error.kind(), error.message()))?;
        for warning in outcome.warnings() {
            note(warning);
        }
        if !outcome.incomplete.is_empty() {
            return Err(Error::new(ErrorKind::Io, "some bytes could not be read"));
        }
        return Ok(());
    }
    crate::write::journal::refuse_existing(host)?;
    let failed = |error| Error::io("write", host, &error);
    let mut file = BufWriter::with_capacity(256 << 10, File::create_new(host).map_err(failed)?);
    io::copy(&mut ContentStream::whole(analysis, node), &mut file)
        .and_then(|_| file.flush())
        .map_err(failed)?;
    if let Some(time) = analysis.modified(node) {
        file.get_ref().set_modified(export::system_time(time)).map_err(failed)?;
    }
    require_complete(analysis, node)
}
