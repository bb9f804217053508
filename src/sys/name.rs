//! Names of the host, made from bytes. `OsStr::as_encoded_bytes` is the way back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

pub fn from_bytes(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}
