//! `record`.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use color_eyre::eyre::WrapErr;

use super::arguments::{InspectArguments, STAND_IN};
use super::open::open_image;
use crate::error::Error;
use crate::job::record::{Recorded, Recorder};
use crate::sys::identity::Revision;
use crate::ui::cli::{Done, exit, note};
use crate::ui::mount::{MountPoint, Supervisor, serve_stand_in};
use crate::write::journal::ReadLock;
use crate::{sys, text};

/// Returns the exit status of the command, if all its writes were logged.
pub fn run(arguments: &InspectArguments, image: &Path, log: &Path, words: &[OsString]) -> Done {
    let _no_writers = ReadLock::hold(image)?;
    let (device, before) = (open_image(arguments, image)?.device, Revision::at(image));
    let directory = tempfile::Builder::new().prefix("dufs-record-").tempdir();
    let directory = directory.map_err(|it| Error::io("write in", &std::env::temp_dir(), &it))?;
    let stand_in = directory.path().join("stand-in.img");
    let point = MountPoint::new_file(&stand_in, super::PROGRAM)?;

    let mut words = words.iter().map(|word| with_stand_in(word, &stand_in));
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    let mut supervisor = Supervisor::new(Some(command), || ()).wrap_err("cannot handle signals")?;
    let served = serve_stand_in(Recorder::create(device, log)?, &point, &mut supervisor);
    let status = supervisor.wait();
    if status.is_none() && served.is_err() {
        // The command never ran, and an empty log would be in the way of the next try.
        let _ = std::fs::remove_file(log);
    }
    report(served?, log);
    if image.is_file() && Revision::at(image) != before {
        let image = text::host_path(image);
        return Err(Error::refused(format!(
            "{image} itself was changed during the recording, so the log may not fit it. The \
             command must write only to {STAND_IN}"
        ))
        .into());
    }
    Ok(status.unwrap_or(exit::FAILED))
}

fn with_stand_in(word: &OsString, stand_in: &Path) -> OsString {
    let (mut rest, mut replaced) = (word.as_encoded_bytes(), Vec::new());
    while let Some(at) = memchr::memmem::find(rest, STAND_IN.as_bytes()) {
        replaced.extend([&rest[..at], stand_in.as_os_str().as_encoded_bytes()].concat());
        rest = &rest[at + STAND_IN.len()..];
    }
    replaced.extend(rest);
    sys::name::from_bytes(&replaced).into()
}

fn report(Recorded { writes, flushes, mapped }: Recorded, log: &Path) {
    let [writes, flushes] =
        [(writes, "write"), (flushes, "flush")].map(|(n, it)| text::count(n, it));
    note(format!("logged {writes} and {flushes} in {}", text::host_path(log)));
    if mapped > 0 {
        note(format!(
            "{} came from mapped pages (mmap). The log has these as the kernel wrote them back, \
             not in the order in which the program changed them",
            text::count(mapped, "write")
        ));
    }
}
