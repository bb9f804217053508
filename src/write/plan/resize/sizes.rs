//! Which sizes a volume can have.

use super::room::Room;
use crate::editor::resize::{self, NeededRun, NewGeometry, Outline, Renumbering, Resizer};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::model::Runs;
use crate::text;

/// The size that is asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    /// Rounded down to whole sectors.
    Bytes(u64),
    Min,
    /// All the room that there is: up to the next partition, or the end of the image.
    Max,
}

/// A geometry that the volume's files fit into.
pub struct Fitting<'a> {
    pub geometry: Box<dyn NewGeometry + 'a>,
    pub outline: Outline,
    pub numbers: Renumbering,
}

pub struct Sizes<'a> {
    before: &'a Analysis,
    resizer: &'a dyn Resizer,
    room: &'a Room<'a>,
    /// Every size is a multiple of this.
    pub step: u64,
}

/// "1.4 MiB (1474560 bytes)", so that a limit can be typed as it is.
fn exact(bytes: u64) -> String {
    format!("{} ({bytes} bytes)", text::size(bytes))
}

impl<'a> Sizes<'a> {
    pub fn new(before: &'a Analysis, resizer: &'a dyn Resizer, room: &'a Room<'a>) -> Self {
        Self { before, resizer, room, step: resizer.sector_size().max(room.sector_size) }
    }

    /// The length that `size` stands for, and how the volume fits it; `None` if it stays as it is.
    pub fn choose(
        &self,
        size: Size,
        notes: &mut Vec<String>,
    ) -> Result<(u64, Option<Fitting<'a>>)> {
        let len = match size {
            Size::Bytes(bytes) => bytes / self.step * self.step,
            Size::Min => self.nearest(0),
            Size::Max => {
                let all = (self.room.most / self.step * self.step).max(self.resizer.length());
                match self.fit(all) {
                    Ok(fitting) => return Ok((all, fitting)),
                    Err(why) => notes.push(format!(
                        "the volume cannot fill all {}: {}",
                        text::size(all),
                        why.message()
                    )),
                }
                self.nearest(all)
            }
        };
        match self.fit(len) {
            Ok(fitting) => Ok((len, fitting)),
            Err(why) => Err(Error::refused(format!(
                "a size of {} is not possible: {}. The least is {}, and the most is {}",
                text::size(len),
                why.message(),
                exact(self.nearest(0)),
                exact(self.nearest(self.room.limit() / self.step * self.step)),
            ))),
        }
    }

    fn fit(&self, len: u64) -> Result<Option<Fitting<'a>>> {
        if len == self.resizer.length() {
            return Ok(None);
        }
        self.room.require(len)?;
        let (volume, mut refusal) = (&self.before.volume, Error::no_room("nothing would fit"));
        for geometry in self.resizer.geometries(len)? {
            let mut outline = geometry.outline();
            if self.before.options.dffs {
                self.keep_runs_whole(&mut outline);
            }
            match resize::place(volume, &outline, self.resizer.pinned()) {
                Ok(numbers) => return Ok(Some(Fitting { geometry, outline, numbers })),
                Err(why) => refusal = why,
            }
        }
        Err(refusal)
    }

    /// DFFS allows no fragments.
    fn keep_runs_whole(&self, outline: &mut Outline) {
        let volume = &self.before.volume;
        let listed: foldhash::HashSet<_> = outline.needed_runs.iter().map(|run| run.node).collect();
        for node in volume.owning_ids().filter(|node| !listed.contains(node)) {
            let len = volume.extents(node).total();
            if len > 0 {
                outline.needed_runs.push(NeededRun { node, len, start: None, is_new: false });
            }
        }
    }

    /// The possible length that is nearest to `wanted`, found by halving the distance from the
    /// length that the volume has.
    fn nearest(&self, wanted: u64) -> u64 {
        if self.fit(wanted).is_ok() {
            return wanted;
        }
        let (mut possible, mut impossible) = (self.resizer.length(), wanted);
        loop {
            let (low, high) = (possible.min(impossible), possible.max(impossible));
            let first = (low / self.step + 1) * self.step;
            let middle = (low.midpoint(high) / self.step * self.step).max(first);
            if middle >= high {
                return possible;
            }
            match self.fit(middle) {
                Ok(_) => possible = middle,
                Err(_) => impossible = middle,
            }
        }
    }
}
