//! Directories of the host. `std` gives a path of any length the form that Windows needs for it.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf, Prefix};

use super::file::is_unsupported;
use super::identity::open_to_ask;
use super::{BACKUP_SEMANTICS, OPEN_REPARSE_POINT, SHARE_READ, SHARE_WRITE};
use crate::sys::directory::{Found, shown_path};
use crate::sys::identity::FileId;
use crate::sys::name::{folded, from_bytes, is_storable};

const LIST_DIRECTORY: u32 = 0x1;
const READ_ATTRIBUTES: u32 = 0x80;
const WRITE_ATTRIBUTES: u32 = 0x100;

/// A place in the host's tree. It moves one name at a time and never follows a link or a junction,
/// so it cannot be led outside its start.
pub struct Cursor {
    start: PathBuf,
    /// The absolute path of `here`.
    place: PathBuf,
    here: File,
    /// Each name that was entered, with the directory that has it. While a directory is open,
    /// nobody can rename it or put a link in its place.
    steps: Vec<(Vec<u8>, File)>,
}

fn open_directory(path: &Path, flags: u32) -> io::Result<File> {
    let open = |access| {
        let mut options = File::options();
        options.access_mode(LIST_DIRECTORY | READ_ATTRIBUTES | access);
        options.share_mode(SHARE_READ | SHARE_WRITE).custom_flags(BACKUP_SEMANTICS | flags);
        options.open(path)
    };
    // That right is only for setting its time.
    let directory = open(WRITE_ATTRIBUTES).or_else(|_| open(0))?;
    // To `std`, a link or a junction is no directory.
    let is_dir = directory.metadata()?.is_dir();
    if is_dir { Ok(directory) } else { Err(io::ErrorKind::NotADirectory.into()) }
}

impl Cursor {
    pub fn at(start: &Path) -> io::Result<Self> {
        let place = std::path::absolute(start)?;
        let here = open_directory(&place, 0)?;
        Ok(Self { start: start.to_owned(), place, here, steps: Vec::new() })
    }

    pub fn here(&self) -> &File {
        &self.here
    }

    /// Makes the names that are here durable.
    pub fn sync(&self) -> io::Result<()> {
        sync(&self.place)
    }

    /// Refuses a name that Windows would take for a device, a stream or a path.
    fn path_of(&self, name: &[u8]) -> io::Result<PathBuf> {
        if name.is_empty() || !is_storable(name) {
            return Err(io::ErrorKind::InvalidFilename.into());
        }
        Ok(self.place.join(from_bytes(name)))
    }

    pub fn enter(&mut self, name: &[u8]) -> io::Result<()> {
        let place = self.path_of(name)?;
        let below = open_directory(&place, OPEN_REPARSE_POINT)?;
        self.steps.push((name.to_vec(), std::mem::replace(&mut self.here, below)));
        self.place = place;
        Ok(())
    }

    pub fn leave(&mut self) -> io::Result<()> {
        if let Some((_, above)) = self.steps.pop() {
            self.here = above;
            self.place.pop();
        }
        Ok(())
    }

    /// What has this name, if anything does. The 8.3 alias of another name does not count, so that
    /// `LONGNA~1.TXT` never replaces `Long name.txt`; it is found to be taken when it is created.
    pub fn look(&self, name: &[u8]) -> Option<Found> {
        let path = self.path_of(name).ok()?;
        let file = open_to_ask(&path, OPEN_REPARSE_POINT).ok()?;
        let facts = file.metadata().ok()?;
        if name.contains(&b'~')
            && !facts.is_symlink()
            && let Ok(real) = path.canonicalize()
            && folded(real.file_name()?.as_encoded_bytes()) != folded(name)
        {
            return None;
        }
        Some(Found { id: FileId::of(&file).ok()?, is_dir: facts.is_dir() })
    }

    /// Windows says "access is denied" of a name that a directory has, and a rename would replace.
    fn free_path(&self, name: &[u8]) -> io::Result<PathBuf> {
        let path = self.path_of(name)?;
        match path.symlink_metadata() {
            Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
            Err(_) => Ok(path),
        }
    }

    pub fn make_directory(&self, name: &[u8]) -> io::Result<()> {
        fs::create_dir(self.path_of(name)?)
    }

    /// Fails if anything has the name, even a dangling link.
    pub fn create(&self, name: &[u8]) -> io::Result<File> {
        File::create_new(self.free_path(name)?)
    }

    pub fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        fs::rename(self.path_of(from)?, self.path_of(to)?)
    }

    /// Moves a file from elsewhere on the same filesystem to here.
    pub fn move_in(&self, from: &Path, name: &[u8]) -> io::Result<()> {
        fs::rename(from, self.free_path(name)?)
    }

    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        fs::remove_file(self.path_of(name)?)
    }

    /// The path of `name` for a message, cut in the middle if it is absurdly deep.
    pub fn path(&self, name: &[u8]) -> PathBuf {
        shown_path(&self.start, &self.steps, name)
    }
}

/// Makes the names in a directory durable. `FlushFileBuffers` needs a handle that may write. Where
/// that is refused, as on some shares, the sync of the file itself is all that the host offers.
pub fn sync(path: &Path) -> io::Result<()> {
    let opened = File::options().write(true).custom_flags(BACKUP_SEMANTICS).open(path);
    match opened.map(|directory| directory.sync_all()) {
        Ok(Err(error))
            if !is_unsupported(&error) && error.kind() != io::ErrorKind::PermissionDenied =>
        {
            Err(error)
        }
        _ => Ok(()),
    }
}

/// The form of a path that may have more than 260 characters, for calls that are not `std`'s.
pub fn long_path(path: &Path) -> Cow<'_, Path> {
    let Ok(absolute) = std::path::absolute(path) else { return path.into() };
    let mut steps = absolute.components();
    let Some(Component::Prefix(prefix)) = steps.next() else { return path.into() };
    let mut long = OsString::from(r"\\?\");
    match prefix.kind() {
        Prefix::Disk(_) => long.push(prefix.as_os_str()),
        Prefix::UNC(server, share) => {
            long.extend(["UNC\\".as_ref(), server, "\\".as_ref(), share]);
        }
        _ => return path.into(),
    }
    long.push(steps.as_path());
    PathBuf::from(long).into()
}
