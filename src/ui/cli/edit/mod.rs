//! `dufs-edit`.

mod arguments;
mod call;
mod create;
#[cfg(fuse)]
mod mount;
mod part_spec;
mod resize;
mod set;
mod shell;
mod target;

use std::process::ExitCode;

pub use arguments::grammar;
use arguments::{EditArguments, EditCommand};

use super::{Done, Interrupts, exit, program};
use crate::sys::console;

const PROGRAM: &str = "dufs-edit";

/// Runs `dufs-edit` with the process's arguments.
pub fn main() -> ExitCode {
    program::run(PROGRAM, grammar().try_get_matches_from(console::arguments()), None, |arguments| {
        perform(&arguments)
    })
}

fn perform(EditArguments { command, options, output, volume }: &EditArguments) -> Done {
    if volume.log.is_some() {
        return Err(super::Misuse(super::options::LOG_IS_READ_ONLY).into());
    }
    let output = output.as_deref();
    let done = match command {
        EditCommand::Create(creation) => return create::run(creation, volume, *options, output),
        EditCommand::Edit(call) => {
            let (target, interrupts) =
                ((call.on().image.as_path(), volume, output), Interrupts::install());
            call::perform(call, target, *options, &mut Vec::new(), &interrupts).map(drop)
        }
        EditCommand::Set(arguments) => {
            return set::run(arguments, volume, *options, output);
        }
        EditCommand::ResizeVolume(request) => {
            return resize::run(request, volume, options.dffs, output);
        }
        EditCommand::Shell { image, script } => {
            shell::run(image, script.as_deref(), volume, *options, output)
        }
        #[cfg(fuse)]
        EditCommand::Mount(arguments) => return mount::run(arguments, volume, *options, output),
        #[cfg(fuse)]
        EditCommand::Unmount { dir } => crate::ui::mount::unmount(dir),
        #[cfg(not(fuse))]
        EditCommand::Mount(_) | EditCommand::Unmount { .. } => Err(program::no_fuse("Use `shell`")),
    };
    Ok(done.map(|()| exit::CLEAN)?)
}
