//! A system whose tables we cannot read. Any disk may be mounted there.

use std::io;
use std::path::Path;

use crate::sys::disk::{Removable, is_disk};
use crate::sys::in_use::Obstacle;

const UNKNOWN: &str = "this system's mounts cannot be looked up";

pub fn obstacle_to_writing(image: &Path) -> Option<Obstacle> {
    is_disk(image).then(|| Obstacle::Unknown(UNKNOWN.into()))
}

pub fn is_stored_in(_: &Path, image: &Path) -> io::Result<bool> {
    if is_disk(image) { Err(io::Error::other(UNKNOWN)) } else { Ok(false) }
}

pub fn removable() -> Vec<Removable> {
    Vec::new()
}

pub fn listed_size(_: &Path) -> Option<u64> {
    None
}

#[cfg(fuse)]
pub fn source_mounted_on(_: &Path) -> Option<String> {
    None
}
