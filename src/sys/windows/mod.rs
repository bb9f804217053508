//! Windows 10 and later.

pub mod console;
pub mod directory;
pub mod disk;
pub mod file;
mod identity;
pub mod in_use;
pub mod signals;

use std::io;

use winsafe::co::ERROR;

const SHARE_READ: u32 = 1;
const SHARE_WRITE: u32 = 2;
const SHARE_DELETE: u32 = 4;

/// Needed to open a directory.
const BACKUP_SEMANTICS: u32 = 0x0200_0000;
/// Opens a link or a junction itself, and not what it leads to.
const OPEN_REPARSE_POINT: u32 = 0x0020_0000;

fn is_one_of(error: &io::Error, codes: &[ERROR]) -> bool {
    codes.iter().any(|code| error.raw_os_error() == Some(code.raw() as i32))
}
