//! Any number of requests on one working copy, proved once at the end.

use std::borrow::Cow;
use std::sync::Arc;

use super::bake::{require_bakeable, set_baked};
use super::request::{Edit, PathEditor};
use crate::device::{Overlay, Shared};
use crate::editor::Placement;
use crate::error::{Hint, Result};
use crate::format::Analysis;
use crate::model::{Code, Kind, NodeId, Time};
use crate::write::plan::{Change, damage, defrag, proof, require_health, spans};

/// Refuses a volume that is damaged or read-only.
pub fn require_editable(analysis: &Analysis) -> Result<()> {
    require_undamaged(analysis)?;
    analysis.driver.why_read_only().map_or(Ok(()), Err)
}

/// A repair would free headroom, so the refusal says how else to go on.
pub fn require_undamaged(analysis: &Analysis) -> Result<()> {
    let Err(error) = require_health(analysis) else { return Ok(()) };
    let may_be_headroom = !analysis.options.dffs
        && damage(analysis).all(|finding| finding.code == Code::ChainTooLong)
        && analysis.writer()?.max_reservation(Kind::File) > 0;
    if may_be_headroom {
        return Err(error.hint_if("that is reserved space (DFFS headroom)", Hint::UseDffs));
    }
    Err(error)
}

/// After a refusal the working copy may be half changed, and the session must be dropped.
pub struct Session<'a> {
    /// What the editor started from: the volume as it was read, or as the last bake left it.
    before: Cow<'a, Analysis>,
    /// The change up to and with the last bake.
    earlier: Option<Change>,
    paths: PathEditor,
    is_changed: bool,
    /// The volume as the requests so far leave it, once that has been asked for.
    preview: Option<Analysis>,
}

impl<'a> Session<'a> {
    /// `before` was opened on `base`.
    pub fn new(before: &'a Analysis, base: &Shared) -> Result<Self> {
        require_undamaged(before)?;
        Self::start(Cow::Borrowed(before), base, None)
    }

    fn start(before: Cow<'a, Analysis>, base: &Shared, earlier: Option<Change>) -> Result<Self> {
        let editor = before.editor(base, Time::now())?;
        let paths = PathEditor { editor, touched: foldhash::HashSet::default() };
        Ok(Self { before, earlier, paths, is_changed: false, preview: None })
    }

    pub fn apply(&mut self, edit: &Edit, placement: Placement) -> Result<()> {
        if let Some(reason) = self.before.driver.why_read_only() {
            return Err(reason);
        }
        (self.is_changed, self.preview) = (true, None);
        self.paths.editor.placement = placement;
        self.paths.apply(edit)
    }

    /// The directory at `path`. A move keeps its node.
    pub fn directory(&mut self, path: &[u8]) -> Result<NodeId> {
        self.paths.directory(path)
    }

    /// The absolute path of a node, with no dots in it.
    pub fn path(&self, node: NodeId) -> Vec<u8> {
        self.paths.editor.volume().path(node)
    }

    /// The volume as the requests so far leave it.
    pub fn preview(&mut self) -> Result<&Analysis> {
        if self.is_changed && self.preview.is_none() {
            self.paths.editor.recompute(false)?;
            let image = Arc::new(self.paths.editor.work.image.clone());
            self.preview = Some(proof::reopen_healthy(&self.before.options, &image)?);
        }
        Ok(self.preview.as_ref().unwrap_or(&self.before))
    }

    /// Bakes or unbakes as a part of the one change, so that all the moves go through the journal.
    pub fn set_baked(&mut self, baked: bool) -> Result<()> {
        require_bakeable(&self.before)?;
        let options = self.before.options;
        let reopen = |change: &Change| -> Result<(Analysis, Shared)> {
            Ok((proof::reopen_healthy(&options, &change.after)?, change.after.clone()))
        };
        let mut change = self.prove()?;
        if baked {
            let (analysis, base) = reopen(&change)?;
            change = change.followed_by(&defrag::plan(&analysis, &base)?.image);
        }
        let (analysis, base) = reopen(&change)?;
        change = change.followed_by(&set_baked(&analysis, &base, baked)?.after);
        let (analysis, base) = reopen(&change)?;
        *self = Self::start(Cow::Owned(analysis), &base, Some(change))?;
        Ok(())
    }

    pub fn finish(mut self) -> Result<Change> {
        self.prove()
    }

    /// Takes the working copy out of the editor, and checks it.
    fn prove(&mut self) -> Result<Change> {
        let PathEditor { editor, touched } = &mut self.paths;
        editor.recompute(false)?;
        let image = Arc::new(std::mem::replace(&mut editor.work.image, Overlay::blank(0)));
        let before = self.before.as_ref();
        if self.is_changed {
            let after = proof::reopen_healthy(&before.options, &image)?;
            proof::files_unchanged(before, &after, &image, |node| touched.contains(&node))?;
        }
        if let Some(earlier) = self.earlier.take() {
            return Ok(earlier.followed_by(&image));
        }
        Ok(Change {
            spare: spans(before.volume.units, before.volume.free.iter().copied()),
            spare_is_zero: editor.rules.free_is_zero,
            ..Change::reversible(image, before.volume.metadata())
        })
    }
}
