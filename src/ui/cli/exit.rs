//! The exit statuses of fsck(8), which all three commands use.

use crate::error::{Error, ErrorKind};

pub const CLEAN: u8 = 0;
pub const CORRECTED: u8 = 1;
pub const ERRORS_LEFT: u8 = 4;
pub const FAILED: u8 = 8;
pub const USAGE: u8 = 16;
pub const CANCELLED: u8 = 32;

pub fn of_error(error: &Error) -> u8 {
    match error.kind() {
        ErrorKind::Cancelled => CANCELLED,
        ErrorKind::Damaged => ERRORS_LEFT,
        _ => FAILED,
    }
}
