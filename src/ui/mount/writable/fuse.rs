//! The kernel's requests, passed on to a [`WritableVolume`].

use std::ffi::OsStr;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs,
    ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::directories::ShownEntry;
use super::volume::{CallResult, WritableVolume};
use crate::device::Span;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Kind, NodeId, Time};
use crate::sys;
use crate::ui::mount::attributes::{inode, node};
use crate::ui::mount::session::{Access, MountPoint, Upkeep};
use crate::ui::mount::supervisor::{MountEvent, Supervisor};
use crate::ui::mount::unmount::SEAL;
use crate::write::journal::FileHost;

/// How long the kernel may keep an answer. Every change passes through it, so it knows of them.
const VALID_FOR: Duration = Duration::from_secs(24 * 60 * 60);

type MountedVolume = WritableVolume<FileHost>;

/// Serves the volume until it is unmounted, or the supervisor ends that, and then writes what is
/// left. `on_failure` hears of a batch that could not be written while the mount goes on.
pub fn serve_writable(
    volume: MountedVolume,
    point: &MountPoint,
    supervisor: &mut Supervisor,
    on_failure: fn(&Error),
) -> Result<()> {
    let (format, volume) = (volume.format(), Arc::new(Mutex::new(volume)));
    let filesystem = Writable {
        volume: volume.clone(),
        events: supervisor.sender.clone(),
        owner: point.owner,
        listings: Mutex::default(),
        has_coherent_direct_io: false,
    };
    let mut upkeep = Writeback { volume: &volume, on_failure: Some(on_failure) };
    let served = point.serve(filesystem, format, Access::Writable, supervisor, &mut upkeep);
    // A call that panicked may have been half made, so nothing after the last batch is written.
    let poisoned = "internal error; please report it. Changes since the last sync are lost";
    volume.lock().map_err(|_| Error::new(ErrorKind::Io, poisoned))?.close()?;
    served
}

struct Writeback<'a> {
    volume: &'a Mutex<MountedVolume>,
    /// Called at most once.
    on_failure: Option<fn(&Error)>,
}

impl Upkeep for Writeback<'_> {
    fn tick(&mut self) {
        let Ok(mut volume) = self.volume.lock() else { return };
        volume.sync_if_due();
        if let Some(error) = volume.failure()
            && let Some(report) = self.on_failure.take()
        {
            report(error);
        }
    }

    fn begin_closing(&mut self) -> Vec<NodeId> {
        self.volume.lock().map(|mut volume| volume.begin_closing()).unwrap_or_default()
    }
}

struct Writable {
    volume: Arc<Mutex<MountedVolume>>,
    events: Sender<MountEvent>,
    /// User and group.
    owner: (u32, u32),
    listings: Mutex<Listings>,
    /// Whether a write that bypasses the kernel's page cache drops what a reader has there.
    has_coherent_direct_io: bool,
}

/// What each open directory held when its reading began. Offsets into that stay valid while
/// entries come and go, as they do under `rm -r`.
#[derive(Default)]
struct Listings {
    by_handle: HashMap<u64, Vec<ShownEntry>>,
    last_handle: u64,
}

/// An answer about a file, and how long the kernel may keep it.
type TimedAttributes = (Duration, FileAttr);

fn valid_for(is_lasting: bool) -> Duration {
    if is_lasting { VALID_FOR } else { Duration::ZERO }
}

fn time(given: TimeOrNow) -> Option<Time> {
    match given {
        TimeOrNow::Now => Some(Time::now()),
        TimeOrNow::SpecificTime(time) => jiff::Timestamp::try_from(time).ok().map(Time::Instant),
    }
}

fn reply_empty(outcome: CallResult<()>, reply: ReplyEmpty) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

fn reply_entry(outcome: CallResult<TimedAttributes>, reply: ReplyEntry) {
    match outcome {
        Ok((valid_for, attributes)) => reply.entry(&valid_for, &attributes, Generation(0)),
        Err(errno) => reply.error(errno),
    }
}

impl Writable {
    fn with<T>(&self, call: impl FnOnce(&mut MountedVolume) -> CallResult<T>) -> CallResult<T> {
        call(&mut *self.volume.lock().map_err(|_| Errno::EIO)?)
    }

    fn attributes(&self, volume: &MountedVolume, file: NodeId) -> CallResult<FileAttr> {
        Ok(FileAttr { uid: self.owner.0, gid: self.owner.1, ..volume.attributes(file)? })
    }

    /// The answer for the name that `call` finds or makes.
    fn entry(
        &self,
        call: impl FnOnce(&mut MountedVolume) -> CallResult<NodeId>,
    ) -> CallResult<TimedAttributes> {
        self.with(|volume| {
            let file = call(volume)?;
            Ok((valid_for(volume.has_lasting_name(file)), self.attributes(volume, file)?))
        })
    }

    fn make(&self, dir: INodeNo, name: &OsStr, kind: Kind, reply: ReplyEntry) {
        let name = name.as_encoded_bytes();
        reply_entry(self.entry(|volume| volume.create(node(dir), name, kind)), reply);
    }

    /// Replies with the attributes that `file` has after `call`.
    fn reply_attributes(
        &self,
        file: NodeId,
        reply: ReplyAttr,
        call: impl FnOnce(&mut MountedVolume) -> CallResult<()>,
    ) {
        let outcome = self.with(|volume| {
            call(volume)?;
            Ok((valid_for(volume.has_lasting_attributes(file)), self.attributes(volume, file)?))
        });
        match outcome {
            Ok((valid_for, attributes)) => reply.attr(&valid_for, &attributes),
            Err(errno) => reply.error(errno),
        }
    }
}

impl Filesystem for Writable {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> std::io::Result<()> {
        // Linux 6.6 brought both this and the dropping of cached pages.
        self.has_coherent_direct_io =
            kernel.capabilities().contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        reply_entry(self.entry(|volume| volume.lookup(node(dir), name.as_encoded_bytes())), reply);
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.reply_attributes(node(file), reply, |_| Ok(()));
    }

    /// Modes and owners are accepted and dropped, or `cp -a` and git would fail.
    fn setattr(
        &self,
        _: &Request,
        file: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let file = node(file);
        self.reply_attributes(file, reply, |volume| {
            if let Some(size) = size {
                volume.truncate(file, size)?;
            }
            if accessed.is_some() || modified.is_some() {
                volume.set_times(file, accessed.and_then(time), modified.and_then(time))?;
            }
            Ok(())
        });
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        if !sys::mount::is_regular_file(mode) {
            return reply.error(Errno::EPERM);
        }
        self.make(dir, name, Kind::File, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(dir, name, Kind::Dir, reply);
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        // The page cache copies each write, and splits one that starts inside a page in two.
        let is_write_only = OpenFlags(flags).acc_mode() == OpenAccMode::O_WRONLY;
        let mut caching = FopenFlags::empty();
        caching.set(FopenFlags::FOPEN_DIRECT_IO, is_write_only && self.has_coherent_direct_io);
        let outcome = self.entry(|volume| {
            let file = volume.create(node(dir), name.as_encoded_bytes(), Kind::File)?;
            volume.open(file).map(|()| file)
        });
        match outcome {
            Ok((valid_for, attributes)) => {
                reply.created(&valid_for, &attributes, Generation(0), FileHandle(0), caching);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_encoded_bytes();
        reply_empty(self.with(|volume| volume.remove(node(dir), name, Kind::File)), reply);
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_encoded_bytes();
        reply_empty(self.with(|volume| volume.remove(node(dir), name, Kind::Dir)), reply);
    }

    fn rename(
        &self,
        _: &Request,
        old_dir: INodeNo,
        old_name: &OsStr,
        dir: INodeNo,
        name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        // The kernel has already refused an existing name under RENAME_NOREPLACE.
        if flags.bits() & !sys::mount::RENAME_NOREPLACE != 0 {
            return reply.error(Errno::EINVAL);
        }
        let (from, to) =
            ((node(old_dir), old_name.as_encoded_bytes()), (node(dir), name.as_encoded_bytes()));
        reply_empty(self.with(|volume| volume.rename(from, to)), reply);
    }

    fn open(&self, _: &Request, file: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.with(|volume| volume.open(node(file))) {
            Ok(()) => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        at: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.with(|volume| volume.read(node(file), Span::new(at, len.into()))) {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        at: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let file = node(file);
        let written = if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.with(|volume| volume.write_back(file, at, bytes))
        } else {
            let written = self.with(|volume| volume.write(file, at, bytes));
            if written != Ok(bytes.len()) {
                // The kernel copied all the bytes into its cache before it asked us.
                let _ = self.events.send(MountEvent::StaleCache(file));
            }
            written
        };
        match written {
            Ok(len) => reply.written(len as u32),
            Err(errno) => reply.error(errno),
        }
    }

    /// Only for `dufs-edit unmount`. No format here has extended attributes.
    fn setxattr(
        &self,
        _: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        _: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        if node(file) != NodeId::ROOT || name != SEAL {
            return reply.error(Errno::ENOTSUP);
        }
        reply_empty(self.with(|volume| volume.set_sealed(value == b"1")), reply);
    }

    fn release(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if let Ok(mut volume) = self.volume.lock() {
            volume.release(node(file));
        }
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(self.with(MountedVolume::sync), reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply_empty(self.with(MountedVolume::sync), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        reply_empty(self.with(MountedVolume::sync), reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let Ok(mut listings) = self.listings.lock() else { return reply.error(Errno::EIO) };
        listings.last_handle += 1;
        reply.opened(FileHandle(listings.last_handle), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let Ok(mut listings) = self.listings.lock() else { return reply.error(Errno::EIO) };
        let listing = listings.by_handle.entry(handle.0).or_default();
        if offset == 0 || listing.is_empty() {
            match self.with(|volume| volume.list(node(dir))) {
                Ok(fresh) => *listing = fresh,
                Err(errno) => return reply.error(errno),
            }
        }
        for (entry, next) in listing.iter().zip(1..).skip(offset as usize) {
            let is_full =
                reply.add(inode(entry.file), next, entry.kind, sys::name::from_bytes(&entry.name));
            if is_full {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        if let Ok(mut listings) = self.listings.lock() {
            listings.by_handle.remove(&handle.0);
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.with(|volume| Ok(volume.usage())) {
            Ok(usage) => {
                let (size, free) = (usage.block_size, usage.free_blocks);
                // No count of inodes, as for the kernel's own FAT.
                reply.statfs(usage.blocks, free, free, 0, 0, size, usage.max_name, size);
            }
            Err(errno) => reply.error(errno),
        }
    }
}
