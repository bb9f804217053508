//! Deciding which geometry a FAT volume has, and whether that is a guess.
//!
//! Given the volume's bytes, [`find`] takes the first of these that applies:
//!
//! 1. The boot sector's, or else its backup's, if a quick look at the volume confirms it. A healthy
//!    volume ends here.
//! 2. The boot sector's, if it is sound in itself and no other geometry [`overrules`] it.
//!    Damage elsewhere, such as an erased root, is no reason to doubt it.
//! 3. The best of those that [`infer`](super::infer) proposes, if enough is found to call this FAT.
//!
//! An inferred geometry is determined if no other one that places the files differently has as much
//! proof, or if it is the standard floppy of its length and media byte. Otherwise it is a [`GeometryGuess`].
//!
//! For example, the boot sector says 8 sectors per cluster where there are 4. That is sound in
//! itself, but no directory is where the root's entries then lead. With 4 they all are, and nothing
//! that 8 explains is lost, so 4 overrules it and that one field is rewritten.
//!
//! One fault cannot be seen from here: a sector count that is too low. `scan::open` raises it when
//! chains lead past the last cluster.

use std::ops::ControlFlow::{Break, Continue};

use super::evidence::GeometryEvidence;
use super::floppy::Floppy;
use super::infer::{Hypothesis, Inference};
use super::landmarks::{search, table_at, table_media};
use super::sector;
use crate::device::{Device, Span};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::Likelihood;
use crate::format::fat::directory::codepage::Codepage;
use crate::format::fat::directory::slot::{SlotClassifier, dot_cluster, slots};
use crate::format::fat::geometry::{
    FREEDOS_PER_CLUSTER, Geometry, MAX_PER_CLUSTER, MAX_SLOTS, SLOT,
};
use crate::model::Extent;
use crate::recover::chains::Next;
use crate::recover::directory::UnitContent;

/// Without padding, the first FAT starts within 32 sectors of 4 KiB.
const MAX_UNPADDED_RESERVE: u64 = 128 << 10;
/// How much of the data area is searched for a FAT32 root that is not where it is said to be.
/// Formatters put the root at or near the start. The figure is not from the specification: it
/// bounds how much of a large card is read when no root is left.
const ROOT_REACH: u64 = 1 << 30;

/// What an inferred geometry leaves open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GeometryGuess {
    /// Where the files lie, so that any of them may be read wrong.
    DataArea,
    VolumeStart,
    SectorSize,
}

impl GeometryGuess {
    pub fn reason(self) -> &'static str {
        match self {
            Self::DataArea => "a different root directory size or cluster size is also possible",
            Self::VolumeStart => "the volume may have started further in, in a partition",
            Self::SectorSize => "the sector size could be 512 or 4096 bytes",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct GeometryChoice {
    pub geometry: Geometry,
    pub guess: Option<GeometryGuess>,
    /// The boot sector was made without fields, and the media byte names the format.
    pub lacks_fields: bool,
    /// The clusters that a failed search for FAT32's root did not reach.
    pub unsearched_for_root: u32,
}

impl GeometryChoice {
    pub fn certain(geometry: Geometry) -> Self {
        Self { geometry, guess: None, lacks_fields: false, unsearched_for_root: 0 }
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    let boot = sector::read(device, 0);
    let stated = Geometry::stated(&boot);
    if stated.is_valid() && table_media(device, &stated).is_some() {
        return Likelihood::Sure;
    }
    if stated.is_valid() || has_tiny_sectors(device, &stated) || find(device, &boot, false).is_ok()
    {
        return Likelihood::Damaged;
    }
    Likelihood::No
}

/// The geometry that the volume's data confirms. With `is_named`, the user says that it is FAT.
pub fn find(device: &dyn Device, boot: &[u8], is_named: bool) -> Result<GeometryChoice> {
    let stated = Geometry::stated(boot);
    if has_tiny_sectors(device, &stated) {
        return Err(Error::unrecognised(format!(
            "this FAT volume has sectors of {} bytes, and those under 512 are not supported; read \
             it with mtools",
            stated.sector_size
        )));
    }
    if let Some(floppy) = floppy_without_fields(device, boot) {
        return Ok(GeometryChoice {
            lacks_fields: true,
            ..GeometryChoice::certain(floppy.geometry)
        });
    }
    let backup = sector::backup(device, boot).map(|sector| Geometry::stated(&sector));
    let is_sound = stated.is_valid() && !has_zeroed_cluster_size(device, boot, stated, backup);
    let stated = is_sound.then_some(stated);
    if let Some(geometry) = undisputed(stated, backup)
        && is_confirmed(device, &geometry)
    {
        return Ok(GeometryChoice::certain(geometry));
    }

    let inference = Inference::new(device, boot, is_named);
    let located = match stated {
        Some(stated) => Some(stated_or_better(&inference, boot, stated, backup)),
        None => best_inferred(&inference, boot, backup, is_named),
    };
    let mut located = located.ok_or_else(|| {
        Error::unrecognised(
            "the layout of this FAT volume cannot be worked out: the boot sector is damaged, and neither a backup nor the start \
             of a FAT was found",
        )
        .hint_if("the volume starts further in", Hint::Give(Setting::Offset))
    })?;
    if backup != Some(located.geometry) {
        find_moved_root(device, &mut located);
    }
    Ok(located)
}

/// Whether a cluster size of 0 is damage, and not the way that FreeDOS writes 256 sectors.
fn has_zeroed_cluster_size(
    device: &dyn Device,
    boot: &[u8],
    stated: Geometry,
    backup: Option<Geometry>,
) -> bool {
    if stated.per_cluster != FREEDOS_PER_CLUSTER {
        return false;
    }
    if backup.is_some_and(|backup| stated.is_fat32() && backup != stated) {
        return true;
    }
    let inference = Inference::new(device, boot, false);
    let own = inference.examine(stated).structures();
    let sizes = (0..=MAX_PER_CLUSTER.ilog2()).map(|shift| 1 << shift);
    let others = sizes.map(|per_cluster| Geometry { per_cluster, ..stated });
    let best = others.filter(Geometry::is_valid).map(|one| inference.examine(one).structures());
    // On an empty volume, only the size of the FAT shows how many clusters it was made for.
    let has_large_table = stated.spare_table_bytes() >= stated.bytes(1);
    best.max().is_some_and(|best| best > own || best == own && has_large_table)
}

/// Eight-inch floppies and some RAM cards. They are sound, so no inference may "repair" them.
fn has_tiny_sectors(device: &dyn Device, stated: &Geometry) -> bool {
    matches!(stated.sector_size, 128 | 256)
        && Geometry { sector_size: 512, ..*stated }.has_shape()
        && (0..stated.fats).all(|copy| table_at(device, stated.fat(copy).start).is_some())
}

/// DOS 1.x, and some systems for PC-98, have boot code where the fields would be.
fn floppy_without_fields(device: &dyn Device, boot: &[u8]) -> Option<Floppy> {
    let is_later = sector::has_signature(boot) || sector::identity_of(boot, false).is_some();
    if is_later || !sector::has_jump(boot) || Geometry::stated(boot).is_valid() {
        return None;
    }
    // The formats with the media bytes below FC came after the fields did.
    Floppy::of_length(device.len()).find(|Floppy { geometry, media, .. }| {
        *media >= 0xFC
            && geometry.agreement(boot) == 0
            && (0..2).any(|copy| table_at(device, geometry.fat(copy).start) == Some(*media))
    })
}

/// What the boot sector and its backup say, unless they contradict each other. A backup under
/// FAT12 or FAT16 is left over from an older volume.
fn undisputed(stated: Option<Geometry>, backup: Option<Geometry>) -> Option<Geometry> {
    match (stated, backup) {
        (Some(stated), Some(backup)) if stated.is_fat32() && stated != backup => None,
        _ => stated.or(backup),
    }
}

fn is_confirmed(device: &dyn Device, geometry: &Geometry) -> bool {
    let evidence = GeometryEvidence::gather(device, geometry);
    evidence.is_conclusive(geometry)
        || evidence.with_content(device, geometry, &[]).is_confirmed_by_content()
}

/// Keeps a boot sector that is sound in itself, unless another geometry overrules it.
fn stated_or_better(
    inference: &Inference,
    boot: &[u8],
    stated: Geometry,
    backup: Option<Geometry>,
) -> GeometryChoice {
    let own = inference.examine(stated);
    // An older volume can leave a FAT, a root and a whole tree. So where the stated FATs are in
    // place, a rival has the same first one, or else differs in a single field.
    let may_rival = |rival: &Geometry| {
        // Noise that begins behind the reserved count leaves only the first FAT's start right.
        let lacks_a_copy = own.evidence.tables < stated.fats;
        own.evidence.tables == 0
            || rival.fat(0) == stated.fat(0)
            || lacks_a_copy && rival.fat(0).start == stated.fat(0).start
            || rival.distance(boot) == 1
    };
    let proposals = inference.proposals().into_iter().filter(may_rival);
    let mut rivals: Vec<Hypothesis> = proposals.map(|one| inference.examine(one)).collect();
    rivals.retain(|rival| overrules(rival, &own));
    if let Some(backup) = backup.map(|backup| inference.examine(backup)) {
        // The backup is independent evidence, so the least advantage is enough.
        let standing = |one: &Hypothesis| {
            let GeometryEvidence { directories, chains, tables, has_root, dots, .. } = one.evidence;
            (
                directories,
                chains,
                tables,
                has_root,
                dots,
                one.geometry.has_tight_table(),
                one.fills_image,
            )
        };
        let is_preferred = stated.is_fat32() && standing(&backup) > standing(&own);
        if is_preferred && !rivals.iter().any(|rival| overrules(rival, &backup)) {
            return GeometryChoice::certain(backup.geometry);
        }
    }
    choose(inference, &rivals, Some(&own)).unwrap_or(GeometryChoice::certain(stated))
}

/// Whether `rival` explains all that `own` does, and clearly more. That the root looks better is
/// not enough: a root can be destroyed under a boot sector that is right.
fn overrules(rival: &Hypothesis, own: &Hypothesis) -> bool {
    let (theirs, ours) = (&rival.evidence, &own.evidence);
    let facts =
        |e: &GeometryEvidence| [e.directories, e.tables, e.chains, e.starts, e.ends, e.dots];
    let loses_a_fact = facts(theirs).into_iter().zip(facts(ours)).any(|(new, old)| new < old);
    // A root that is stretched over the data area finds entries there that are not its own, and
    // can be made to put any one `.` in its place.
    let stretches_root = theirs.root_misfits > ours.root_misfits
        && rival.geometry.root_slots > own.geometry.root_slots
        && theirs.directories < ours.directories + 2;
    if loses_a_fact || stretches_root {
        return false;
    }
    // The three bytes that start a FAT also occur in photos. If both real FATs are erased, such
    // bytes alone must not overrule several fields of a sound boot sector.
    let is_more_than_chance =
        ours.tables > 0 || theirs.chains > 0 || rival.agreement + 1 >= own.agreement;
    theirs.directories > ours.directories
        || theirs.tables > ours.tables && is_more_than_chance
        || fits_files_better(rival, own)
}

/// For a volume with no directory to decide. Any one of the lesser signs can be a damaged file or
/// chance, so it takes two more than `own` has, and one of them must come from the files.
fn fits_files_better(rival: &Hypothesis, own: &Hypothesis) -> bool {
    let in_files = |one: &Hypothesis, other: &Hypothesis| {
        let GeometryEvidence { chains, starts, ends, dots, filled_edges, .. } = one.evidence;
        chains + starts + ends + dots + u32::from(filled_edges > other.evidence.filled_edges)
    };
    let in_layout = |one: &Hypothesis| {
        let signs =
            [one.evidence.root_is_clean, one.geometry.has_tight_table(), one.has_usual_root()];
        signs.into_iter().map(u32::from).sum::<u32>()
    };
    let (theirs, ours) = (in_files(rival, own), in_files(own, rival));
    // Larger clusters fit any chain that was cut short, but leave the FAT far too large.
    let is_looser = own.geometry.has_tight_table() && !rival.geometry.has_tight_table();
    // One wrong field is enough to misplace the files, so the true geometry may differ from the
    // boot sector in one value more than `own` does. These signs are too weak to overrule two.
    let is_near_boot_sector = rival.agreement + 1 >= own.agreement;
    theirs > ours
        && theirs + in_layout(rival) >= ours + in_layout(own) + 2
        && !is_looser
        && is_near_boot_sector
}

/// For a boot sector that cannot be right.
fn best_inferred(
    inference: &Inference,
    boot: &[u8],
    backup: Option<Geometry>,
    is_named: bool,
) -> Option<GeometryChoice> {
    let is_fat = |one: &Hypothesis| {
        let GeometryEvidence { directories, tables, has_root, dots, .. } = one.evidence;
        let is_stated = Some(one.geometry) == backup || one.geometry.distance(boot) <= 1;
        let has_tree = has_root || dots >= 2;
        // It takes two things that agree. Any one of them can be found in other data.
        directories > 0
            || tables >= 2
            || tables == 1 && (has_tree || one.is_floppy || is_named || is_stated)
            || has_root && is_stated
    };
    let mut candidates: Vec<Hypothesis> =
        inference.proposals().into_iter().map(|one| inference.examine(one)).collect();
    candidates.retain(is_fat);
    // FAT32's head is unlike the others'. Without it, only a surviving field can say "FAT32".
    candidates
        .retain(|one| !one.geometry.is_fat32() || one.evidence.width_fits || one.agreement > 0);
    if let Some(backup) = backup.map(|backup| inference.examine(backup)).filter(is_fat)
        && !candidates.iter().any(|rival| overrules(rival, &backup))
    {
        return Some(GeometryChoice::certain(backup.geometry));
    }
    choose(inference, &candidates, None)
}

/// The best of `candidates`, and what is left open by them and by the `overruled` boot sector.
fn choose(
    inference: &Inference,
    candidates: &[Hypothesis],
    overruled: Option<&Hypothesis>,
) -> Option<GeometryChoice> {
    let best = candidates.iter().max_by_key(|one| one.rank())?;
    let is_as_good =
        |other: &Hypothesis| !other.places_files_like(best) && other.proof() >= best.proof();
    // Misplaced sectors can seem to confirm a wrong geometry. A rival that finds directories too, and has
    // clearly more of the boot sector on its side, is reason to doubt.
    let fits_boot_sector_better = |other: &Hypothesis| {
        !other.places_files_like(best)
            && other.evidence.directories > 0
            && other.agreement >= best.agreement + 2
    };
    let has_rival = candidates.iter().chain(overruled).any(is_as_good)
        || candidates.iter().any(fits_boot_sector_better);
    let guess = if has_rival && !best.is_floppy {
        Some(GeometryGuess::DataArea)
    } else if !inference.has_start(best) && best.geometry.fat(0).start > MAX_UNPADDED_RESERVE {
        Some(GeometryGuess::VolumeStart)
    } else {
        best.sector_size_is_guess.then_some(GeometryGuess::SectorSize)
    };
    Some(GeometryChoice { guess, ..GeometryChoice::certain(best.geometry) })
}

/// Looks for FAT32's root, if the stated cluster cannot be it. The root is the first cluster of
/// entries that is in use, has no `.`, and lists the label or a directory whose `..` is 0.
fn find_moved_root(device: &dyn Device, located: &mut GeometryChoice) {
    let geometry = located.geometry;
    let Some(stated) = geometry.root else { return };
    let (units, classifier) = (geometry.units(), SlotClassifier::new(&geometry, Codepage::UNKNOWN));
    let head = |cluster| sector::read(device, units.offset(cluster));
    let next = |cluster: u32| {
        let entry = device.bytes(geometry.entries(0, Extent::unit(cluster)));
        geometry.width().meaning(geometry.width().get(&entry, 0))
    };
    let is_undotted = |sector: &[u8]| dot_cluster(sector, true).is_none();
    let could_be = match classifier.classify(&head(stated)) {
        UnitContent::Entries => is_undotted(&head(stated)),
        UnitContent::Blank => next(stated) != Next::Free,
        _ => false,
    };
    if could_be {
        return;
    }
    // Where only the root's first cluster is destroyed, its later ones look just like a root.
    let link = |&cluster: &u32| next(cluster).unit().filter(|&next| units.range.contains(next));
    let longest = units.holding(u64::from(MAX_SLOTS) * SLOT) as usize;
    let own: Vec<u32> = std::iter::successors(Some(stated), link).take(longest).collect();
    let names_root = |cluster| {
        let child = head(cluster);
        let parent = slots(&child).nth(1).map(|slot| slot.first(true));
        dot_cluster(&child, true) == Some(cluster) && parent == Some(0)
    };
    let is_root = |sector: &[u8]| {
        let mut entries = slots(sector).filter(|slot| slot.is_live() && !slot.is_long());
        classifier.holds_entries(sector)
            && is_undotted(sector)
            && entries.any(|slot| slot.is_label() || slot.is_dir() && names_root(slot.first(true)))
    };
    let found = search(device, Span::new(units.origin, ROOT_REACH), |at, sector| {
        match units.at(at).filter(|&cluster| units.offset(cluster) == at) {
            Some(cluster) if is_root(sector) && next(cluster) != Next::Free => Break(cluster),
            _ => Continue(()),
        }
    });
    match found {
        Some(root) if !own.contains(&root) => located.geometry.root = Some(root),
        Some(_) => {}
        None => {
            located.unsearched_for_root = geometry.count().saturating_sub(units.holding(ROOT_REACH))
        }
    }
}
