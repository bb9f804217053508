//! Directories of the host.

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};

use super::file::{is_unsupported, sync_all};
use crate::sys::directory::{Found, shown_path};
use crate::sys::identity::FileId;

/// A place in the host's tree. It moves one name at a time and never follows a symbolic link, so
/// it cannot be led outside its start, and no path is too long for it.
pub struct Cursor {
    start: PathBuf,
    here: File,
    /// Each name that was entered, with the identity of the directory that has it.
    steps: Vec<(Vec<u8>, FileId)>,
}

impl Cursor {
    pub fn at(start: &Path) -> io::Result<Self> {
        let here = fs::open(start, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into();
        Ok(Self { start: start.to_owned(), here, steps: Vec::new() })
    }

    pub fn here(&self) -> &File {
        &self.here
    }

    /// Makes the names that are here durable.
    pub fn sync(&self) -> io::Result<()> {
        sync_all(&self.here)
    }

    fn open_directory(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(&self.here, name, flags, Mode::empty())?.into())
    }

    pub fn enter(&mut self, name: &[u8]) -> io::Result<()> {
        let below = self.open_directory(name)?;
        self.steps.push((name.to_vec(), FileId::of(&self.here)?));
        self.here = below;
        Ok(())
    }

    /// Goes back up by `..`, which needs one descriptor at any depth.
    pub fn leave(&mut self) -> io::Result<()> {
        let Some((_, expected)) = self.steps.pop() else { return Ok(()) };
        let above = self.open_directory(b"..")?;
        if FileId::of(&above)? != expected {
            return Err(io::Error::other("a directory was moved while it was being filled"));
        }
        self.here = above;
        Ok(())
    }

    /// What has this name, if anything does.
    pub fn look(&self, name: &[u8]) -> Option<Found> {
        let facts = fs::statat(&self.here, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
        #[allow(clippy::unnecessary_cast, reason = "the widths differ between systems")]
        let id = FileId { device: facts.st_dev as u64, inode: facts.st_ino as u64 };
        Some(Found { id, is_dir: FileType::from_raw_mode(facts.st_mode) == FileType::Directory })
    }

    pub fn make_directory(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mkdirat(&self.here, name, Mode::from_raw_mode(0o777))?)
    }

    /// Fails if anything has the name, even a dangling link.
    pub fn create(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(fs::openat(&self.here, name, flags, Mode::from_raw_mode(0o666))?.into())
    }

    pub fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        Ok(fs::renameat(&self.here, from, &self.here, to)?)
    }

    /// Moves a file from elsewhere on the same filesystem to here.
    pub fn move_in(&self, from: &Path, name: &[u8]) -> io::Result<()> {
        Ok(fs::renameat(fs::CWD, from, &self.here, name)?)
    }

    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(&self.here, name, AtFlags::empty())?)
    }

    /// The path of `name` for a message, cut in the middle if it is absurdly deep.
    pub fn path(&self, name: &[u8]) -> PathBuf {
        shown_path(&self.start, &self.steps, name)
    }
}

/// Makes the names in a directory durable. Some network and FUSE filesystems have no such call,
/// and a directory that may be written but not read cannot be opened for it. The sync of the file
/// itself is then all that the host offers.
pub fn sync(path: &Path) -> io::Result<()> {
    match File::open(path).and_then(|directory| sync_all(&directory)) {
        Err(error) if is_unsupported(&error) || error.kind() == io::ErrorKind::PermissionDenied => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Only Windows needs another form for a long path.
pub fn long_path(path: &Path) -> Cow<'_, Path> {
    path.into()
}
