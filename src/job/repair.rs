//! The repair job, for the command, the TUI and the library alike: check, plan, confirm, write.

use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::format::disk::Selection;
use crate::job::export::{self, CopyOptions};
use crate::job::image::{Image, LockedImage, OpenVolume};
use crate::model::Finding;
use crate::progress::Progress;
use crate::write::journal::{self, JobKind};
use crate::write::plan::repair::{self, Ask, Choice, Repair};
use crate::write::plan::table::TableRepair;

impl Image {
    /// Works out the repair of the partition table. `wants` is asked about each fix.
    pub fn plan_table(
        &self,
        selection: &Selection,
        wants: &mut dyn FnMut(&Finding) -> Result<bool>,
    ) -> Result<TableRepair> {
        let mut table = TableRepair::plan(&self.device, self.medium, selection, wants)?;
        super::image::losses::explain_table(self, selection, &mut table);
        Ok(table)
    }

    /// The image as that repair would leave it.
    pub fn with_table(&self, table: &TableRepair) -> Self {
        let mut image = self.clone();
        if !table.is_empty() {
            image.device = table.after.clone();
        }
        image
    }
}

impl OpenVolume {
    /// Also reads what only a repair needs, which may add findings.
    pub fn ready_for_repair(self) -> Result<Self> {
        let analysis = self.log.record(|| repair::prepare(self.analysis, &self.base))?;
        Ok(Self { analysis, ..self })
    }

    /// Works out and proves a repair, in memory. `ask` is asked once about each fix that `choice`
    /// leaves open, in whichever round it turns up.
    pub fn plan(&self, choice: &Choice, ask: Option<Ask>, progress: &Progress) -> Result<Repair> {
        let repair = repair::plan(&self.analysis, &self.base, choice, ask, progress);
        self.base.require_present().map_err(|error| error.then("Nothing was written")).and(repair)
    }
}

pub enum Destination<'a> {
    InPlace(&'a mut LockedImage),
    /// The image stays as it is, and the result goes to a new file at this path.
    Copy(&'a Image, &'a Path),
}

/// Where the files go that do not fit on their volume.
#[derive(Clone, Copy)]
pub struct Salvage<'a> {
    pub directory: &'a Path,
    pub ignore_size_limit: bool,
}

#[derive(Default)]
pub struct Written {
    /// The image itself was changed, so that there is something to undo.
    pub is_journalled: bool,
    /// Bytes that could not be read, and are zeros in a copy.
    pub unreadable: u64,
    /// For each repair, the host paths of what did not fit on its volume.
    pub salvaged: Vec<Vec<PathBuf>>,
}

/// Writes the repairs of one image's partition table and volumes as one job.
///
/// What does not fit is synced to `salvage` before it is removed from the volume.
pub fn write(
    table: Option<&TableRepair>,
    repairs: &[(&OpenVolume, &Repair)],
    destination: Destination,
    salvage: Option<Salvage>,
    progress: &Progress,
) -> Result<Written> {
    let image = match &destination {
        Destination::InPlace(locked) => &locked.image,
        Destination::Copy(image, path) => journal::refuse_existing(path).map(|()| *image)?,
    };
    let (mut written, mut changes) = (Written::default(), Vec::new());
    if let Some(table) = table.filter(|table| !table.is_empty()) {
        changes.push((0, table.confirmed_change(image.device.as_ref())?));
    }
    for (volume, repair) in repairs {
        if !repair.is_empty() {
            volume.confirm(image)?;
            changes.push((volume.start, repair.change()));
        }
    }
    if let Some(Salvage { ignore_size_limit, .. }) = salvage {
        let nodes = repairs.iter().flat_map(|(_, repair)| &repair.salvage);
        let sizes = nodes.map(|(analysis, node)| export::bytes_to_store(analysis, *node));
        let request = CopyOptions { overwrite: false, sync: true, ignore_size_limit, image: None };
        request.require_plausible(sizes.fold(0, u64::saturating_add), image.device.len())?;
    }
    for (_, repair) in repairs {
        written.salvaged.push(save_to_host(repair, salvage.map(|it| it.directory))?);
    }
    match destination {
        Destination::InPlace(_) if changes.is_empty() => {}
        Destination::InPlace(locked) => {
            written.is_journalled = locked.write(JobKind::Repair, &changes, progress)?;
        }
        Destination::Copy(image, path) => {
            written.unreadable = image.write_copy(&changes, path, progress)?;
        }
    }
    Ok(written)
}

fn save_to_host(repair: &Repair, directory: Option<&Path>) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for (analysis, node) in &repair.salvage {
        let directory = directory.ok_or_else(repair::no_room)?;
        paths.push(export::salvage(analysis, *node, directory)?);
    }
    Ok(paths)
}
