//! Damages each declared field in eight ways, repairs, and compares the files.

use std::sync::Arc;

use foldhash::HashMap;

use super::sample::{Recipe, Tree, content_of, repair, tree_of};
use crate::device::{Overlay, Shared, Span};
use crate::format::{self, Analysis};
use crate::model::{Field, Structure};

/// What damage to a field may cost the file that it describes. No other file may suffer.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Stake {
    Nothing,
    /// Its name or place, and so the paths below it. All content stays.
    Name,
    /// The only statement of where its content is, or how much there is.
    Content,
    /// A header field that nothing else bears witness to, so the volume may be declined.
    Volume,
}

fn stake(format: &str, structure: &str, field: &str) -> Stake {
    let family = format.trim_end_matches(|c: char| c.is_ascii_digit() && format.starts_with("fat"));
    match (family, field) {
        ("dufs", "name" | "kind") => Stake::Name,
        ("dufs", "size") => Stake::Content,
        ("fat", "short name" | "case flags" | "attributes") => Stake::Name,
        ("fat", _) if structure.contains("long-name") => Stake::Name,
        ("fat", "size") => Stake::Content,
        ("blockfat", "name" | "flags") | ("treefs", "path") => Stake::Name,
        ("blockfat" | "treefs", "size") => Stake::Content,
        ("inodefs" | "xv6", "name") => Stake::Name,
        ("inodefs" | "xv6", "size" | "type" | "kind" | "inode") => Stake::Content,
        ("inodefs" | "xv6", _) if field.contains("address") => Stake::Content,
        _ => Stake::Nothing,
    }
}

/// All zeros, all ones, the top, middle and bottom bit, a little more, a little less, and random.
fn mutations(bytes: &[u8], is_big_endian: bool, random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let order = |mut bytes: Vec<u8>| {
        if is_big_endian {
            bytes.reverse();
        }
        bytes
    };
    let (len, low_first) = (bytes.len(), order(bytes.to_vec()));
    let flip = |bit: usize| {
        let mut bytes = low_first.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        order(bytes)
    };
    let add = |mut carry: i32| {
        let digits = low_first.iter().map(|&byte| {
            let sum = i32::from(byte) + carry;
            carry = sum >> 8;
            sum as u8
        });
        order(digits.collect())
    };
    let mut all = vec![vec![0; len], vec![0xFF; len], flip(8 * len - 1), flip(4 * len), flip(0)];
    all.extend([add(random.i32(1..5)), add(-random.i32(1..5))]);
    all.push((0..len).map(|_| random.u8(..)).collect());
    all.retain(|mutation| mutation != bytes);
    all
}

/// The structures of all metadata. Of those that describe no file, a few of each kind will do.
fn structures(analysis: &Analysis) -> Vec<Structure> {
    let volume = &analysis.volume;
    let mut spans = volume.metadata();
    spans.extend(volume.ids().filter_map(|id| analysis.entry_span(id)));
    let mut seen: HashMap<String, u32> = HashMap::default();
    let (mut all, mut at) = (Vec::new(), 0);
    for span in Span::merged(spans).into_iter().flat_map(|span| analysis.device.data_in(span)) {
        at = span.start.max(at);
        while at < span.end() {
            let structure = analysis.describe(at);
            at = structure.span.end();
            let count =
                seen.entry(structure.name.replace(|c: char| c.is_ascii_digit(), "")).or_default();
            *count += u32::from(structure.node.is_none() || structure.name.starts_with("unused"));
            if *count <= 4 || structure.node.is_some() && !structure.name.starts_with("unused") {
                all.push(structure);
            }
        }
    }
    all
}

/// The ways to place damage to a field: in itself, and for a FAT entry also in both copies.
fn placements(analysis: &Analysis, field: &Field) -> Vec<Vec<u64>> {
    let mut tables =
        analysis.volume.regions.iter().filter(|region| region.name.starts_with("FAT "));
    let first = tables.next().filter(|first| first.span.contains(field.span.start));
    let twin = first.zip(tables.next()).map(|(first, _)| field.span.start + first.span.len);
    let at = field.span.start;
    [vec![at]].into_iter().chain(twin.map(|twin| vec![at, twin])).collect()
}

/// An entry of FAT12 shares a byte with another, which is a field of its own.
fn keep_neighbour(analysis: &Analysis, field: &Field, old: &[u8], new: &mut [u8]) {
    let mut regions = analysis.volume.regions.iter();
    let table = regions
        .find(|region| region.name.starts_with("FAT ") && region.span.contains(field.span.start));
    if let Some(table) = table.filter(|_| analysis.volume.format == "fat12") {
        let (at, mask) = if (field.span.start - table.span.start).is_multiple_of(3) {
            (1, 0xF0)
        } else {
            (0, 0x0F)
        };
        new[at] = new[at] & !mask | old[at] & mask;
    }
}

pub fn run(recipe: &Recipe) {
    let image = recipe.sample();
    let healthy = recipe.open(&image);
    let original = tree_of(&healthy);
    let (mut faults, mut trials) = (Vec::new(), 0);
    for seed in super::rounds(1) {
        let mut random = fastrand::Rng::with_seed(seed);
        for structure in structures(&healthy) {
            let owner = structure.node.map(|node| healthy.volume.shown(node));
            for field in &structure.fields {
                let stake = stake(recipe.format, &structure.name, field.name);
                let old = image.bytes(field.span);
                for mut bytes in mutations(&old, recipe.format == "dufs", &mut random) {
                    keep_neighbour(&healthy, field, &old, &mut bytes);
                    for places in placements(&healthy, field) {
                        let mut damaged = Overlay::new(image.clone());
                        places.iter().for_each(|&at| damaged.write(at, &bytes));
                        trials += 1;
                        let at_stake = (stake, owner.as_deref());
                        if let Err(fault) = judge(recipe, Arc::new(damaged), &original, at_stake) {
                            let (name, value) =
                                (&structure.name, crate::text::hex(&bytes[..bytes.len().min(12)]));
                            faults.push(format!(
                                "{name} of {owner:?}, {} at {places:?} = {value}: {fault}",
                                field.name
                            ));
                        }
                    }
                }
            }
        }
    }
    assert!(trials > 200, "only {trials} trials");
    assert!(faults.is_empty(), "{} of {trials} failed:\n{}", faults.len(), faults.join("\n"));
    println!("{recipe:?}: {trials} damaged fields");
}

fn judge(
    recipe: &Recipe,
    image: Shared,
    original: &Tree,
    (stake, owner): (Stake, Option<&str>),
) -> Result<(), String> {
    let before = match format::open(&image, &recipe.options()) {
        Err(_) if stake == Stake::Volume => return Ok(()),
        opened => opened.map_err(|error| error.to_string())?,
    };
    let plan = repair(&before, &image).map_err(|error| error.to_string())?;
    let after = plan.as_ref().map_or(&before, |plan| plan.after.as_ref());
    if let Some(left) =
        after.findings.iter().find(|finding| finding.fix.is_some()).or(after.errors().next())
    {
        return Err(format!("the repair leaves {}", left.message));
    }
    let tree = tree_of(after);
    let salvaged =
        plan.iter().flat_map(|plan| &plan.salvage).map(|(seen, id)| content_of(seen, *id));
    let contents: Vec<Vec<u8>> = tree.values().flatten().cloned().chain(salvaged).collect();
    for (path, content) in
        original.iter().filter(|&(path, content)| tree.get(path) != Some(content))
    {
        let below = owner.and_then(|owner| path.strip_prefix(owner));
        let is_affected = below
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/') || owner == Some("/"));
        let survives = content
            .as_ref()
            .is_none_or(|old| old.is_empty() || contents.iter().any(|new| new.starts_with(old)));
        let is_allowed = match stake {
            Stake::Nothing | Stake::Volume => false,
            Stake::Name => is_affected && survives,
            Stake::Content => is_affected && (survives || below == Some("")),
        };
        if !is_allowed {
            return Err(format!(
                "{path} is {}",
                if survives { "misplaced" } else { "lost or changed" }
            ));
        }
    }
    Ok(())
}
