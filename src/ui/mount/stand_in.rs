//! The stand-in of `record`: one file that looks like the image, and whose writes go to a log.
//!
//! The mount is the file itself, not a directory. So a program can keep its lock files and journals
//! beside it, and one that would replace it by a rename fails instead of going unrecorded.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen,
    ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::session::{Access, MountPoint};
use super::supervisor::Supervisor;
use crate::device::Span;
use crate::error::{Error, ErrorKind, Result};
use crate::job::record::{Recorded, Recorder, WriteKind};
use crate::sys::mount::{self, FALLOCATE_KEEP_SIZE, FALLOCATE_ZEROS};

struct StandIn {
    recorder: Arc<Mutex<Recorder>>,
    /// User and group.
    owner: (u32, u32),
    started: SystemTime,
}

/// Serves the stand-in for as long as the supervisor's command runs.
pub fn serve_stand_in(
    recorder: Recorder,
    point: &MountPoint,
    supervisor: &mut Supervisor,
) -> Result<Recorded> {
    let recorder = Arc::new(Mutex::new(recorder));
    let (owner, started) = (point.owner, SystemTime::now());
    let stand_in = StandIn { recorder: recorder.clone(), owner, started };
    let served = point.serve(stand_in, "record", Access::Writable, supervisor, &mut ());
    // Without the hint of a mount, since copying the files out is no other way to record.
    served.map_err(|error| Error::new(error.kind(), error.message()))?;
    let poisoned = |_| Error::new(ErrorKind::Io, "internal error; the log may lack some writes");
    recorder.lock().map_err(poisoned)?.finish()
}

impl StandIn {
    fn with<T>(&self, call: impl FnOnce(&mut Recorder) -> Result<T>) -> Result<T, Errno> {
        let mut recorder = self.recorder.lock().map_err(|_| Errno::EIO)?;
        call(&mut recorder).map_err(|error| match error.kind() {
            ErrorKind::NoRoom => Errno::EFBIG,
            _ => Errno::EIO,
        })
    }

    fn reply_done(&self, reply: ReplyEmpty, call: impl FnOnce(&mut Recorder) -> Result<()>) {
        match self.with(call) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn reply_attributes(&self, new_len: Option<u64>, reply: ReplyAttr) {
        let resized = self.with(|recorder| {
            new_len.map_or(Ok(()), |len| recorder.set_len(len)).map(|()| recorder.image_len())
        });
        let size = match resized {
            Ok(size) => size,
            Err(errno) => return reply.error(errno),
        };
        let attributes = FileAttr {
            ino: INodeNo::ROOT,
            size,
            blocks: size.div_ceil(512),
            atime: self.started,
            mtime: self.started,
            ctime: self.started,
            crtime: self.started,
            kind: FileType::RegularFile,
            perm: 0o644,
            nlink: 1,
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            // C's stdio sizes its buffer by this, so it must be what an ordinary file has.
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::ZERO, &attributes);
    }
}

impl Filesystem for StandIn {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> std::io::Result<()> {
        // Before Linux 6.6, a shared mapping of the stand-in fails.
        let _ = kernel.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        Ok(())
    }

    fn getattr(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.reply_attributes(None, reply);
    }

    fn setattr(
        &self,
        _: &Request,
        _: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        self.reply_attributes(size, reply);
    }

    /// The page cache would join the program's writes, and cut them at its pages.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.with(|recorder| recorder.read(Span::new(offset, size.into()))) {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        write_flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let kind = if write_flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            WriteKind::Mapped
        } else if mount::is_synchronous(open_flags.0) {
            WriteKind::Synchronous
        } else {
            WriteKind::Plain
        };
        match self.with(|recorder| recorder.write(offset, data, kind)) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    /// This is `close`, which makes nothing durable.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.reply_done(reply, Recorder::flush);
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        if mode & !(FALLOCATE_KEEP_SIZE | FALLOCATE_ZEROS) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let span = Span::new(offset, length);
        self.reply_done(reply, |recorder| {
            if mode & FALLOCATE_ZEROS != 0 {
                recorder.discard(span)?;
            }
            if mode & FALLOCATE_KEEP_SIZE == 0 { recorder.grow_to(span.end()) } else { Ok(()) }
        });
    }
}
