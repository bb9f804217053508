//! Baking: cutting an image after its last unit in use.

use std::sync::Arc;

use crate::device::{Overlay, Shared};
use crate::error::{Error, Hint, Result};
use crate::format::Analysis;
use crate::write::plan::{Change, proof, require_health};

/// Cuts the image after its last unit in use, or (not `baked`) gives it all its units back.
pub fn set_baked(before: &Analysis, base: &Shared, baked: bool) -> Result<Change> {
    require_bakeable(before)?;
    let units = before.volume.units;
    let used_end = before.volume.owners().last().map_or(units.range.start, |(run, _)| run.end());
    let mut image = Overlay::new(base.clone());
    image.set_len(if baked {
        units.offset(used_end)
    } else {
        units.offset(units.range.end()).max(base.len())
    });
    let image = Arc::new(image);
    let after = proof::reopen_healthy(&before.options, &image)?;
    proof::files_unchanged(before, &after, &image, |_| false)?;
    Ok(Change::reversible(image, before.volume.metadata()))
}

pub fn require_bakeable(analysis: &Analysis) -> Result<()> {
    if !analysis.driver.can_bake() {
        let format = analysis.volume.format;
        return Err(
            Error::refused(format!("{format} volumes cannot be baked")).hint(Hint::Defragment)
        );
    }
    if !analysis.options.can_grow {
        return Err(Error::refused(
            "a volume in a partition or on a device cannot change its size; copy it to a file first",
        ));
    }
    require_health(analysis)
}
