//! `dufs-edit`.

mod arguments;
mod call;
mod create;
#[cfg(feature = "mount")]
mod mount;
mod shell;

use std::process::ExitCode;

pub use arguments::Arguments;
use arguments::Command;
use call::{PROGRAM, note};

use super::{Interrupts, VolumeArgs, exit, exit_status};
use crate::error::Result;
use crate::ui::report::with_flags;

/// Runs `dufs-edit` with the process's arguments.
pub fn main() -> ExitCode {
    super::run(PROGRAM, |_| {}, run)
}

fn run(arguments: Arguments) -> u8 {
    let VolumeArgs { format, partition, offset, .. } = arguments.volume;
    if matches!(arguments.command, Command::Create(_))
        && (format.is_none() || partition.is_some() || offset.is_some())
    {
        note(
            "create makes a bare volume: give --format NAME, and neither --partition nor --offset",
        );
        return exit::USAGE;
    }
    match perform(&arguments) {
        Ok(status) => status,
        Err(error) => {
            note(with_flags(&error));
            exit_status(&error)
        }
    }
}

fn perform(Arguments { command, options, volume }: &Arguments) -> Result<u8> {
    let done = match command {
        Command::Create(creation) => {
            create::run(creation, volume, options.placement(), &Interrupts::install())
        }
        Command::Edit(call) => {
            let (target, interrupts) = ((call.on().image.as_path(), volume), Interrupts::install());
            call::perform(call, target, *options, &mut Vec::new(), &interrupts).map(drop)
        }
        Command::Shell { image, script } => shell::run(image, script.as_deref(), volume, *options),
        #[cfg(feature = "mount")]
        Command::Mount(arguments) => return mount::run(arguments, volume, *options),
        #[cfg(feature = "mount")]
        Command::Unmount { dir } => crate::ui::mount::unmount(dir),
        #[cfg(not(feature = "mount"))]
        Command::Mount(_) | Command::Unmount { .. } => Err(crate::Error::refused(
            "this build has no FUSE support; install it with `--features mount`, or use `shell`",
        )),
    };
    done.map(|()| exit::CLEAN)
}
