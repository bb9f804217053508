//! Directories of the host.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};

use super::file::is_unsupported;
use super::identity::FileId;

/// How many steps of a path are shown.
const SHOWN_DEPTH: usize = 64;

/// A place in the host's tree. It moves one name at a time and never follows a symbolic link, so
/// it cannot be led outside its start, and no path is too long for it.
pub struct Cursor {
    start: PathBuf,
    here: File,
    /// Each name that was entered, with the identity of the directory that has it.
    steps: Vec<(Vec<u8>, FileId)>,
}

/// What a name in a directory stands for.
#[derive(Clone, Copy)]
pub struct Found {
    pub id: FileId,
    pub is_dir: bool,
}

fn identity(directory: &File) -> io::Result<FileId> {
    Ok(FileId::of(&directory.metadata()?))
}

impl Cursor {
    pub fn at(start: &Path) -> io::Result<Self> {
        let here = fs::open(start, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into();
        Ok(Self { start: start.to_owned(), here, steps: Vec::new() })
    }

    pub fn here(&self) -> &File {
        &self.here
    }

    fn open_directory(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(&self.here, name, flags, Mode::empty())?.into())
    }

    pub fn enter(&mut self, name: &[u8]) -> io::Result<()> {
        let below = self.open_directory(name)?;
        self.steps.push((name.to_vec(), identity(&self.here)?));
        self.here = below;
        Ok(())
    }

    /// Goes back up by `..`, which needs one descriptor at any depth.
    pub fn leave(&mut self) -> io::Result<()> {
        let Some((_, expected)) = self.steps.pop() else { return Ok(()) };
        let above = self.open_directory(b"..")?;
        if identity(&above)? != expected {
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
        let hidden = self.steps.len().saturating_sub(SHOWN_DEPTH);
        let steps = self.steps[hidden..].iter().map(|(step, _)| step.as_slice());
        let all = (hidden > 0).then_some(&b"..."[..]).into_iter().chain(steps).chain([name]);
        let mut path = self.start.clone();
        path.extend(all.map(OsStr::from_bytes));
        path
    }
}

/// Makes the names in a directory durable. Some network and FUSE filesystems have no such call,
/// and a directory that may be written but not read cannot be opened for it. The sync of the file
/// itself is then all that the host offers.
pub fn sync(path: &Path) -> io::Result<()> {
    match File::open(path).and_then(|directory| directory.sync_all()) {
        Err(error) if is_unsupported(&error) || error.kind() == io::ErrorKind::PermissionDenied => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Makes a directory with its parents. If `durably`, each new name survives a power cut.
pub fn make_all(path: &Path, durably: bool) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|step| !step.exists()).count();
    std::fs::create_dir_all(&path)?;
    if durably {
        for parent in path.ancestors().skip(1).take(missing) {
            sync(parent)?;
        }
    }
    Ok(())
}

/// The directory that holds `path`.
pub fn directory_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}
