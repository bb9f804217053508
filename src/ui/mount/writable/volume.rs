//! The state of a writable mount, and when its changes are written.

use std::fs::File;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use fuser::Errno;

use super::guard::ImageGuard;
use crate::device::Span;
use crate::editor::{Editor, Placement};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::format::Analysis;
use crate::format::disk::Location;
use crate::model::{NodeId, Runs, Time, Volume};
use crate::progress::Progress;
use crate::ui::mount::attributes::MAX_NAME;
use crate::write::journal::{Host, JobKind, Journal};
use crate::write::plan::Change;
use crate::write::plan::batch::BatchEditor;

/// How much may wait in memory. Writing this much takes far longer than a batch's syncs do.
const BATCH_BYTES: u64 = 16 << 20;
/// What a call counts for in a batch, apart from the content that it writes.
const BYTES_PER_CALL: u64 = 256;
/// How long a change may wait. With the second between two ticks, that is three at most.
const MAX_AGE: Duration = Duration::from_secs(2);

/// How a call ends: as a system call does.
pub type CallResult<T> = Result<T, Errno>;

/// A file that the kernel has open.
#[derive(Default)]
pub(super) struct OpenFile {
    pub handles: u32,
    /// Its size before the format rounded it up. The program that writes it counts on that.
    pub exact_size: Option<u64>,
    /// Its content, in a temporary file of the host, once its last name is gone. The volume has
    /// freed it by then, so that a crash leaves nothing to clean up.
    pub unlinked: Option<File>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum MountState {
    Serving,
    /// All is written and changes are refused, since `unmount` is about to end the mount.
    Sealed,
    /// Reads are refused, so that no page can be mapped and changed after its last write.
    Closing,
    Closed,
}

/// What `statfs` says.
pub struct BlockCounts {
    pub block_size: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    pub max_name: u32,
}

/// A volume under a writable mount. A file is named by the identity of its hard links.
pub struct WritableVolume<H> {
    pub(super) batch: BatchEditor,
    pub(super) open_files: HashMap<NodeId, OpenFile>,
    /// For each directory that was looked into, the entries that go by another name than their
    /// own, because the host cannot have that: see [`crate::job::export::Names`].
    pub(super) substitutes: HashMap<NodeId, Vec<(NodeId, Vec<u8>)>>,
    pub(super) placement: Placement,
    /// The length of the longest name of plain letters that the format takes.
    pub(super) max_name: usize,
    /// The directories that have got an entry since the last batch, and so perhaps new units.
    pub(super) grown_directories: HashSet<NodeId>,
    pub(super) has_lost_pages: bool,
    /// Whether a name is found only as it is stored. The kernel drops a rename of `a` to `A` if it
    /// finds one file under both. Showing two files instead would let `cp a A` empty it.
    pub is_case_exact: bool,
    pub guard: ImageGuard,
    journal: Journal<H>,
    location: Location,
    pub batch_bytes: u64,
    pending_bytes: u64,
    pending_since: Option<Instant>,
    /// For a format with no fixed size: the bytes that it can surely still grow by.
    room_to_grow: Option<u64>,
    /// Why a batch could not be written. The overlay is gone then, and no call can be served.
    failure: Option<Error>,
    state: MountState,
}

/// The error number for a refusal of the editor that the caller has not ruled out beforehand.
pub(super) fn errno(refusal: Error) -> Errno {
    if refusal.kind() == ErrorKind::NoRoom { Errno::ENOSPC } else { Errno::EINVAL }
}

impl<H: Host> WritableVolume<H> {
    /// `analysis` is of the volume at `location` in the journal's image.
    pub fn new(
        journal: Journal<H>,
        location: Location,
        analysis: Analysis,
        placement: Placement,
    ) -> Result<Self> {
        let mut batch = BatchEditor::new(&analysis, &location.window(&journal.image()))?;
        batch.editor.placement = placement;
        let is_allowed = |&len: &usize| batch.editor.allows_name(&vec![b'a'; len]);
        let metadata = analysis.volume.metadata().into_iter();
        let metadata: Vec<Span> = metadata.map(|span| span.shifted(location.span.start)).collect();
        let mut volume = Self {
            guard: ImageGuard::new(journal.image(), &metadata),
            grown_directories: HashSet::default(),
            has_lost_pages: false,
            is_case_exact: false,
            max_name: (1..=MAX_NAME).rfind(is_allowed).unwrap_or(0),
            room_to_grow: batch.room_to_grow(),
            batch,
            open_files: HashMap::default(),
            substitutes: HashMap::default(),
            placement,
            journal,
            location,
            batch_bytes: BATCH_BYTES,
            pending_bytes: 0,
            pending_since: None,
            failure: None,
            state: MountState::Serving,
        };
        if placement.contiguous {
            volume.join_fragments()?;
        }
        Ok(volume)
    }

    /// Other systems leave files fragmented, and DFFS joins them when it opens the volume.
    fn join_fragments(&mut self) -> Result<()> {
        let owners: Vec<NodeId> = self.model().owning_ids().collect();
        for node in owners {
            let chain = self.model().extents(node);
            if chain.len() > 1 && !self.model().is_system(node) {
                let len = chain.total();
                self.editor()
                    .make_contiguous(node, len)
                    .map_err(|error| error.or_hint(Hint::Defragment))?;
                self.note_change(self.model().units.bytes(len));
                self.commit_if_large()?;
            }
        }
        self.commit()
    }

    pub(super) fn model(&self) -> &Volume {
        self.batch.editor.volume()
    }

    pub(super) fn editor(&mut self) -> &mut Editor {
        &mut self.batch.editor
    }

    /// The name that owns the content of a file that still has a name.
    pub(super) fn owner(&self, file: NodeId) -> CallResult<NodeId> {
        self.batch.editor.hard_links.owner(self.model(), file).ok_or(Errno::ENOENT)
    }

    pub fn format(&self) -> &'static str {
        self.model().format
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    pub fn require_working(&self) -> CallResult<()> {
        if self.failure.is_some() || self.state == MountState::Closed {
            Err(Errno::EIO)
        } else {
            Ok(())
        }
    }

    pub(super) fn require_readable(&self) -> CallResult<()> {
        if self.state == MountState::Closing { Err(Errno::EIO) } else { self.require_working() }
    }

    /// Drops the changes since the last batch, and all later ones.
    pub(super) fn fail(&mut self, error: Error) -> Errno {
        self.failure.get_or_insert(error.then("Changes since the last sync are lost"));
        Errno::EIO
    }

    /// Makes a call that changes the volume, and writes about `bytes` of content.
    pub(super) fn change<T>(
        &mut self,
        bytes: u64,
        call: impl FnOnce(&mut Self) -> CallResult<T>,
    ) -> CallResult<T> {
        self.require_working()?;
        if self.state == MountState::Sealed {
            return Err(Errno::EROFS);
        }
        self.editor().work.now = Time::now();
        let outcome = call(self);
        // Even a refusal may have moved something and put it back.
        self.note_change(if outcome.is_ok() { bytes } else { 0 });
        self.batch.compact();
        self.commit_if_large().map_err(|_| Errno::EIO)?;
        outcome
    }

    fn note_change(&mut self, bytes: u64) {
        self.pending_bytes += bytes + BYTES_PER_CALL;
        self.pending_since.get_or_insert_with(Instant::now);
    }

    /// Sets `bytes` of the image's growth aside for a call that has not yet changed anything.
    /// A format with no fixed size is laid out per batch, when it is too late to refuse a call.
    pub(super) fn claim_growth(&mut self, bytes: u64) -> CallResult<()> {
        if self.room_to_grow.is_some_and(|room| room < bytes) {
            // Claims are generous, and what was removed is not counted before it is written.
            self.sync()?;
        }
        if let Some(room) = &mut self.room_to_grow {
            *room = room.checked_sub(bytes).ok_or(Errno::ENOSPC)?;
        }
        Ok(())
    }

    pub fn usage(&self) -> BlockCounts {
        let (editor, max_name) = (&self.batch.editor, self.max_name as u32);
        let (units, free) = (editor.volume().units, editor.work.free.total());
        let (block_size, blocks, free_blocks) = match (editor.max_len(), self.room_to_grow) {
            (Some(total), Some(room)) => (512, total / 512, room / 512),
            _ => (units.size, units.range.len.into(), free.into()),
        };
        BlockCounts { block_size, blocks, free_blocks, max_name }
    }

    /// Returns once all changes so far would survive a power cut.
    pub fn sync(&mut self) -> CallResult<()> {
        self.require_working()?;
        self.commit().map_err(|_| Errno::EIO)
    }

    /// Writes the changes if the oldest has waited long enough. A failure shows in [`Self::failure`].
    pub fn sync_if_due(&mut self) {
        if self.pending_since.is_some_and(|since| since.elapsed() >= MAX_AGE) {
            let _ = self.sync();
        } else if self.failure.is_none()
            && let Err(error) = self.guard.check(&[])
        {
            self.fail(error);
        }
    }

    /// Sealing writes what is left, and fails if any change was lost.
    pub fn set_sealed(&mut self, is_sealed: bool) -> CallResult<()> {
        match self.state {
            MountState::Closing | MountState::Closed => return Err(Errno::EBUSY),
            _ if !is_sealed => self.state = MountState::Serving,
            _ if !self.open_files.is_empty() => return Err(Errno::EBUSY),
            _ => {
                self.state = MountState::Sealed;
                self.write_last_batch().map_err(|_| Errno::EIO)?;
            }
        }
        Ok(())
    }

    /// Returns the files that are still open.
    pub fn begin_closing(&mut self) -> Vec<NodeId> {
        if self.state == MountState::Serving {
            self.state = MountState::Closing;
        }
        self.open_files.keys().copied().collect()
    }

    /// Writes what is left, and refuses all later calls.
    pub fn close(&mut self) -> Result<()> {
        self.state = MountState::Closed;
        self.write_last_batch()
    }

    fn write_last_batch(&mut self) -> Result<()> {
        self.commit()?;
        self.guard.check(&[]).inspect_err(|error| self.failure = Some(error.clone()))?;
        if self.has_lost_pages {
            return Err(Error::no_room(
                "a program changed a memory-mapped file, and there was no space for some of those \
                 changes. All other changes were written",
            ));
        }
        Ok(())
    }

    fn commit_if_large(&mut self) -> Result<()> {
        if self.pending_bytes >= self.batch_bytes { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<()> {
        if self.failure.is_none() && self.pending_since.take().is_some() {
            let (journal, location, guard) = (&mut self.journal, &self.location, &mut self.guard);
            let (mut touched, mut metadata) = (Vec::new(), Vec::new());
            let written = self.batch.commit(|change| {
                let image = journal.image();
                let change = Change::on_image(&image, &[(location.span.start, change)])?;
                touched.extend(change.after.changes().into_iter().map(|(span, _)| span));
                metadata.clone_from(&change.watched);
                guard.check(&touched)?;
                journal.apply(JobKind::Edit, &change, &Progress::default())?;
                Ok(location.window(&image))
            });
            self.pending_bytes = 0;
            let volume = self.batch.editor.volume();
            for dir in self.grown_directories.drain() {
                let runs = volume.extents(dir).iter();
                metadata
                    .extend(runs.map(|&run| volume.units.span(run).shifted(location.span.start)));
            }
            match written {
                Ok(()) => self.guard.note_write(&touched, &metadata),
                // A batch that fails its proof may have been built on another program's change.
                Err(error) => {
                    let everything = [Span::new(0, u64::MAX)];
                    let cause = touched.is_empty().then(|| self.guard.check(&everything).err());
                    self.fail(cause.flatten().unwrap_or(error));
                }
            }
        }
        self.room_to_grow = self.batch.room_to_grow();
        self.failure.clone().map_or(Ok(()), Err)
    }
}
