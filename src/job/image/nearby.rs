//! Which files of a directory are images.

use std::path::{Path, PathBuf};

use crate::device::FileDevice;
use crate::format::disk::starts_like_image;
use crate::sys::file::open_to_read;

/// A name counts too: the image that needs us most has nothing left to be recognised by.
const IMAGE_EXTENSIONS: [&str; 17] = [
    "001", "dd", "dsk", "dufs", "e01", "flp", "ima", "image", "img", "qcow2", "simg", "vdi", "vfd",
    "vhd", "vhdx", "vmdk", "wic",
];
const PACKED_EXTENSIONS: [&str; 5] = ["bz2", "gz", "xz", "zip", "zst"];

/// So many files with other names are looked into, the largest first.
const MAX_PROBED: usize = 200;

/// The name and length of each image in `directory`, by name. Nothing is unpacked.
pub fn images_in(directory: &Path) -> Vec<(PathBuf, u64)> {
    let (mut images, mut others) = (Vec::new(), Vec::new());
    for entry in directory.read_dir().into_iter().flatten().flatten() {
        // Opening a named pipe would wait for ever.
        let Some(facts) = entry.path().metadata().ok().filter(|facts| facts.is_file()) else {
            continue;
        };
        let name = PathBuf::from(entry.file_name());
        if is_named_as_image(&name) {
            images.push((name, facts.len()));
        } else if facts.len() > 0 {
            others.push((name, facts.len()));
        }
    }
    others.sort_by_key(|&(_, len)| std::cmp::Reverse(len));
    others.truncate(MAX_PROBED);
    images.extend(others.into_iter().filter(|(name, _)| holds_image(&directory.join(name))));
    images.sort();
    images
}

/// `card.img`, `CARD.IMG.gz` and `image.gz`, but not `sources.tar.gz`.
fn is_named_as_image(name: &Path) -> bool {
    let name = name.to_string_lossy().to_lowercase();
    let mut parts = name.rsplit('.');
    match (parts.next(), parts.next()) {
        (Some(last), Some(before)) if PACKED_EXTENSIONS.contains(&last) => {
            IMAGE_EXTENSIONS.contains(&before)
        }
        (Some(last), Some(_)) => IMAGE_EXTENSIONS.contains(&last),
        _ => false,
    }
}

fn holds_image(path: &Path) -> bool {
    open_to_read(path).and_then(FileDevice::new).is_ok_and(|file| starts_like_image(&file))
}
