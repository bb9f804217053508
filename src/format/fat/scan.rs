//! Decoding and checking a FAT volume, from the boot sector to the free space.

use super::boot::check::BootSector;
use super::describe::FatDriver;
use super::directory::codepage::Codepage;
use super::directory::deleted::OldSlots;
use super::directory::names::without_padding;
use super::directory::slot::SlotClassifier;
use super::geometry::{FIRST_CLUSTER, Geometry};
use super::layout::identity;
use super::read::{FatReader, VolumeContents};
use super::table::Table;
use super::table::rules::FatChains;
use crate::device::{Overlay, Shared, Span};
use crate::error::Result;
use crate::format::{Analysis, Options};
use crate::model::{Code, Extent, Finding, Flags, Region, Runs, Volume};
use crate::recover::directory::deleted::Undeleter;
use crate::text;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let boot = BootSector::read(device.as_ref(), options.format.is_some())?;
    let geometry = boot.geometry;
    let analysis = analyse(device, &boot, options);
    // A sector count that is too low looks sound, until chains lead past the last cluster.
    let whole = geometry.filling(device.len(), geometry.width());
    let strays = |analysis: &Analysis| -> u64 {
        let codes = [Code::ChainLinkInvalid, Code::EntryDangling];
        analysis.errors().filter(|finding| codes.contains(&finding.code)).map(|f| f.count).sum()
    };
    if whole.count() > geometry.count() && strays(&analysis) > 0 {
        let other = analyse(device, &boot.resized(device.as_ref(), whole), options);
        let reaches_on = other.volume.owners().last().is_some_and(|(run, id)| {
            run.end() > geometry.clusters().end() && !other.volume[*id].flags.has(Flags::DAMAGED)
        });
        if reaches_on && strays(&other) < strays(&analysis) {
            return Ok(other);
        }
    }
    Ok(analysis)
}

pub fn analyse(device: &Shared, boot: &BootSector, options: &Options) -> Analysis {
    let geometry = boot.geometry;
    let classifier = SlotClassifier::new(&geometry, Codepage(options.codepage));
    let (copies, head) = (boot.copies(), Extent::new(0, FIRST_CLUSTER));
    let has_zeroed_head = copies.iter().all(|&copy| device.is_zero(geometry.entries(copy, head)));
    let rules =
        FatChains { geometry, copies, media: boot.media(), dffs: options.dffs, has_zeroed_head };
    let reader =
        FatReader { device: device.as_ref(), rules: &rules, classifier, empty: empty_volume(boot) };
    let table = Table::read(device, &rules, |copy| reader.try_out(copy));
    let VolumeContents { mut scan, label, destroyed } =
        reader.read(&table, options.may_count && table.finding.is_none());
    let below = std::mem::take(&mut scan.findings);
    let boot = boot.clone().with_label(label.as_ref().map(|label| &label[..]));
    boot.check(&mut scan);
    let found = geometry.width().name();
    if let Some(named) = options.format.filter(|&named| named != found) {
        let message =
            format!("it was opened as {named}, but its layout and cluster count make it {found}");
        scan.report(Finding::new(Code::VolumeUnusual, message));
    }
    boot.check_length(&mut scan, options.can_grow);
    table.report(&mut scan, &rules);
    // The fix for a destroyed first sector writes the reserved entries too.
    let mut repaired = Overlay::new(table.merged.clone());
    if destroyed.first().is_some_and(|clusters| clusters.start == FIRST_CLUSTER) {
        for &copy in &rules.copies {
            repaired.write(geometry.fat(copy).start, &rules.reserved_entries());
        }
    }
    boot.check_reserved_entries(&mut scan, &repaired);
    scan.findings.append(below);
    let links = &table.links;
    // The fix for destroyed entries counts the free clusters anew.
    if destroyed.is_empty() {
        boot.check_summary(&mut scan, links.range.len - links.allocated - links.bad.total());
    }

    let label = label.as_ref().map(|label| &label[..]).or(boot.label());
    classifier.codepage.decode(without_padding(label.unwrap_or_default()), &mut scan.volume.label);
    if options.deleted {
        Undeleter::add_to(&mut scan, OldSlots { geometry, classifier });
    }
    let mut analysis =
        Analysis::new(device, scan, FatDriver { boot: boot.clone(), classifier }, options);
    if boot.has_unknown_version() {
        for finding in &mut analysis.findings {
            finding.fix = None;
        }
    }
    analysis
}

pub fn empty_volume(boot: &BootSector) -> Volume {
    let geometry: &Geometry = &boot.geometry;
    let mut volume = Volume::new(geometry.width().name(), geometry.units());
    volume.ignores_case = true;
    let named = [
        ("boot sector", Some(geometry.sector(0))),
        ("FSInfo", boot.summary()),
        ("backup boot sector", boot.backup()),
    ];
    let named: Vec<_> = named.into_iter().filter_map(|(name, span)| Some((name, span?))).collect();
    let taken = Span::merged(named.iter().map(|(_, span)| *span).collect());
    let rest = Span::new(0, geometry.fat(0).start).split_by(&taken);
    let rest =
        rest.into_iter().filter(|(_, taken)| !taken).map(|(span, _)| ("reserved sectors", span));
    for (name, span) in named.iter().copied().chain(rest) {
        volume.add_region(name, span);
    }
    volume.regions.sort_by_key(|region| region.span);
    let copies = boot.copies();
    for copy in 0..geometry.fats {
        let state = if copies.contains(&copy) { "" } else { " (not in use)" };
        volume.add_region(format!("FAT {}{state}", copy + 1), geometry.fat(copy));
    }
    volume.add_region(Region::FIXED_ROOT, geometry.fixed_root());

    let size = geometry.bytes(geometry.total);
    let mirroring = match copies[..] {
        [only] if geometry.fats > 1 => format!(", only FAT {} in use", only + 1),
        _ => String::new(),
    };
    volume.facts = vec![
        ("volume size", format!("{} ({size} bytes)", text::size(size))),
        ("sector size", text::size(geometry.sector_size.into())),
        ("FATs", format!("{} of {}{mirroring}", geometry.fats, text::size(geometry.fat(0).len))),
        ("formatted by", text::escape(without_padding(boot.formatter()))),
    ];
    if !geometry.is_fat32() {
        volume.facts.push(("root slots", geometry.root_slots.to_string()));
    }
    if let Some(serial) = boot.identity().map(|fields| identity::SERIAL.get(fields)) {
        volume
            .facts
            .push(("serial number", format!("{:04X}-{:04X}", serial >> 16, serial & 0xFFFF)));
    }
    volume
}
