//! The calls on one file: open, read, write, truncate, times and attributes.

use std::fs::File;
use std::io::Write;

use fuser::{Errno, FileAttr};

use super::volume::{CallResult, WritableVolume, errno};
use crate::device::{CHUNK, Device, Span};
use crate::editor::{Editor, Placement};
use crate::error::Result;
use crate::model::{NodeId, Runs, Time, Times};
use crate::sys::file::PositionedIo;
use crate::ui::mount::attributes::{attributes, inode};
use crate::write::journal::Host;

/// A file this small is moved rather than split when it outgrows its place. It is most likely
/// still in the overlay, where a move writes nothing.
const MAX_MOVED: u64 = 1 << 20;

impl<H: Host> WritableVolume<H> {
    pub fn open(&mut self, file: NodeId) -> CallResult<()> {
        self.require_readable()?;
        if self.unlinked(file).is_none() {
            // It was replaced after its lookup. This error makes the kernel look again.
            self.owner(file).map_err(|_| Errno::ESTALE)?;
        }
        self.open_files.entry(file).or_default().handles += 1;
        Ok(())
    }

    pub fn release(&mut self, file: NodeId) {
        let Some(open) = self.open_files.get_mut(&file) else { return };
        open.handles -= 1;
        if open.handles == 0 {
            self.open_files.remove(&file);
        }
    }

    fn unlinked(&self, file: NodeId) -> Option<&File> {
        self.open_files.get(&file)?.unlinked.as_ref()
    }

    /// A copy of the content, if `name` is the last name of a file that is open.
    pub(super) fn copy_if_open(&self, name: NodeId) -> CallResult<Option<File>> {
        let hard_links = &self.batch.editor.hard_links;
        let file = hard_links.identity(name);
        if !self.open_files.contains_key(&file) || hard_links.names(self.model(), name).count() > 1
        {
            return Ok(None);
        }
        let mut copy = tempfile::tempfile()?;
        for chunk in Span::new(0, self.size(file)?).chunks(CHUNK) {
            copy.write_all(&self.read(file, chunk)?)?;
        }
        Ok(Some(copy))
    }

    fn size(&self, file: NodeId) -> CallResult<u64> {
        if let Some(copy) = self.unlinked(file) {
            return Ok(copy.metadata()?.len());
        }
        let stored = self.model()[self.owner(file)?].size;
        Ok(self.open_files.get(&file).and_then(|open| open.exact_size).unwrap_or(stored))
    }

    fn note_size(&mut self, file: NodeId, size: u64) {
        if let Some(open) = self.open_files.get_mut(&file) {
            open.exact_size = Some(size);
        }
    }

    pub fn attributes(&self, file: NodeId) -> CallResult<FileAttr> {
        self.require_working()?;
        let Ok(owner) = self.owner(file) else {
            let removed = attributes(self.model(), file, Times::default(), None);
            return Ok(FileAttr { nlink: 0, size: self.size(file).unwrap_or(0), ..removed });
        };
        let (times, links) = (self.batch.times(owner), self.batch.link_count(owner));
        let stored = attributes(self.model(), owner, times, links);
        Ok(FileAttr { ino: inode(file), size: self.size(file)?, ..stored })
    }

    /// Whether the kernel may keep a file's attributes. It cannot know that closing a file rounds
    /// its size up.
    pub fn has_lasting_attributes(&self, file: NodeId) -> bool {
        self.model()[file].is_dir() || self.batch.editor.stored_size(1) == 1
    }

    /// Whether the kernel may keep a name of `file`. It cannot know that removing `README` ends
    /// `readme` too. Of a directory it keeps only one name at a time.
    pub fn has_lasting_name(&self, file: NodeId) -> bool {
        let has_one_spelling = self.model()[file].is_dir() || !self.model().ignores_case;
        has_one_spelling && self.has_lasting_attributes(file)
    }

    /// As much of `wanted` as the file has.
    pub fn read(&self, file: NodeId, wanted: Span) -> CallResult<Vec<u8>> {
        self.require_readable()?;
        let mut bytes =
            vec![0; self.size(file)?.saturating_sub(wanted.start).min(wanted.len) as usize];
        if let Some(copy) = self.unlinked(file) {
            copy.read_exact_at(&mut bytes, wanted.start)?;
            return Ok(bytes);
        }
        let (image, owner) = (&self.batch.editor.work.image, self.owner(file)?);
        self.model().read(image, owner, wanted.start, &mut bytes);
        let unreadable = image.unreadable();
        if !unreadable.is_empty() {
            let places = self.model().locate(owner, Span::new(wanted.start, bytes.len() as u64));
            let mut spans = places.into_iter().filter_map(|(at, len)| Some(Span::new(at?, len)));
            if spans.any(|span| unreadable.iter().any(|bad| bad.intersection(span).is_some())) {
                return Err(Errno::EIO);
            }
        }
        Ok(bytes)
    }

    /// Returns how many bytes were written: fewer than all, if only some of them fit.
    pub fn write(&mut self, file: NodeId, at: u64, mut bytes: &[u8]) -> CallResult<usize> {
        if let Some(copy) = self.unlinked(file) {
            copy.write_all_at(bytes, at)?;
            return Ok(bytes.len());
        }
        self.change(bytes.len() as u64, |this| {
            let old_size = this.size(file)?;
            // Overwriting needs no room. Stopping inside the old content would leave the kernel's
            // cache with bytes of the file that were never stored.
            let overwritten = old_size.saturating_sub(at);
            loop {
                let size = old_size.max(at.saturating_add(bytes.len() as u64));
                match this.change_content(file, size, |editor, owner| {
                    editor.write_bytes(owner, at, bytes)
                }) {
                    Err(Errno::ENOSPC | Errno::EFBIG) if bytes.len() > 1 => {
                        let (len, half) = (bytes.len() as u64, bytes.len() as u64 / 2);
                        let fewer = if overwritten < len { half.max(overwritten) } else { half };
                        bytes = &bytes[..fewer as usize];
                    }
                    outcome => return outcome.map(|()| bytes.len()),
                }
            }
        })
    }

    /// Stores pages that a program changed in a mapping. It may never hear of a failure, so the
    /// mount's exit status reports that.
    pub fn write_back(&mut self, file: NodeId, at: u64, bytes: &[u8]) -> CallResult<usize> {
        let mut done = 0;
        while done < bytes.len() {
            let written = self.write(file, at + done as u64, &bytes[done..]);
            done += written.inspect_err(|_| self.has_lost_pages = true)?;
        }
        Ok(done)
    }

    pub fn truncate(&mut self, file: NodeId, size: u64) -> CallResult<()> {
        if let Some(copy) = self.unlinked(file) {
            return copy.set_len(size).map_err(Errno::from);
        }
        self.change(0, |this| {
            this.change_content(file, size, |editor, owner| editor.set_size(owner, size))
        })
    }

    /// Makes an `edit` that leaves the file with `size` bytes.
    fn change_content(
        &mut self,
        file: NodeId,
        size: u64,
        edit: impl FnOnce(&mut Editor, NodeId) -> Result<()>,
    ) -> CallResult<()> {
        let owner = self.owner(file)?;
        self.batch.editor.file_units(size).map_err(|_| Errno::EFBIG)?;
        self.claim_growth(size.saturating_sub(self.model()[owner].size))?;
        self.editor().placement = self.placement_for_growth(owner);
        let outcome = edit(self.editor(), owner);
        self.editor().placement = self.placement;
        outcome.map_err(errno)?;
        self.editor().touch(owner);
        self.note_size(file, size);
        Ok(())
    }

    /// A file comes in small writes, and its final size is not known. So when it has to go on
    /// elsewhere, it asks for as much room again as it has. Files that are written side by side
    /// then get a fragment for each doubling, and not one for each write.
    fn placement_for_growth(&self, owner: NodeId) -> Placement {
        let (editor, usual) = (&self.batch.editor, self.placement);
        // The room is left on both sides, and must not use up the largest run.
        let most = editor.work.free.largest().map_or(0, |run| run.len / 4);
        let headspace = usual.headspace.max(self.model().extents(owner).total().min(most));
        if usual.contiguous {
            return Placement { headspace, ..usual };
        }
        Placement { contiguous: self.model()[owner].size <= MAX_MOVED, headspace, may_slide: false }
    }

    pub fn set_times(
        &mut self,
        file: NodeId,
        accessed: Option<Time>,
        modified: Option<Time>,
    ) -> CallResult<()> {
        // A file with no name has nowhere to keep them.
        let Ok(owner) = self.owner(file) else { return Ok(()) };
        self.change(0, |this| {
            if let Some(time) = accessed {
                this.editor().set_accessed(owner, time);
            }
            if let Some(time) = modified {
                this.editor().set_modified(owner, time);
            }
            Ok(())
        })
    }
}
