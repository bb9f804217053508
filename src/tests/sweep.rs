//! Damages each declared field in eight ways, repairs, and compares the files.

use std::sync::Arc;

use foldhash::HashMap;

use super::counting::require_same_report;
use super::sample::{Recipe, keep, repair};
use super::truth::{FileAfter, TrueFile, Truth, Verdict, files_after};
use crate::device::{Overlay, Shared, Span};
use crate::format::{self, Analysis};
use crate::model::{Condition, Field, NodeId, Structure};

/// What damage to a field may cost the file that it describes. No other file may suffer.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Stake {
    Nothing,
    /// Its name or place, and so the paths below it. All content stays.
    Name,
    /// The only statement of where its content is, or how much there is. Every unit stays in
    /// some file, and if the file itself is wrong it is marked.
    Content,
}

fn stake(format: &str, structure: &str, field: &str) -> Stake {
    let family = format.trim_end_matches(|c: char| c.is_ascii_digit() && format.starts_with("fat"));
    match (family, field) {
        ("dufs", "name" | "kind") => Stake::Name,
        ("dufs", "size") => Stake::Content,
        ("fat", "short name" | "case flags" | "attributes") => Stake::Name,
        ("fat", _) if structure.contains("long-name") => Stake::Name,
        ("exfat", "characters") => Stake::Name,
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
    if let Some(table) = table
        && analysis.volume.format == "fat12"
    {
        let (at, mask) = if (field.span.start - table.span.start).is_multiple_of(3) {
            (1, 0xF0)
        } else {
            (0, 0x0F)
        };
        new[at] = new[at] & !mask | old[at] & mask;
    }
}

pub fn run(recipe: &Recipe) {
    let truth = Truth::of(recipe);
    let (healthy, directories) = (&truth.healthy, directories(&truth.healthy));
    let (mut faults, mut trials) = (Vec::new(), 0);
    for seed in super::rounds(1) {
        let mut random = fastrand::Rng::with_seed(seed);
        for structure in structures(healthy) {
            let owner = structure.node.map(|node| healthy.volume.shown(node));
            for field in &structure.fields {
                let stake = stake(recipe.format, &structure.name, field.name);
                let trial = Trial {
                    recipe,
                    truth: &truth,
                    directories: &directories,
                    stake,
                    owner: owner.as_deref(),
                };
                for (image, what) in damaged_copies(recipe, &truth, field, &mut random) {
                    trials += 1;
                    if let Err(fault) = trial.judge(&image) {
                        let (name, field) = (&structure.name, field.name);
                        faults.push(format!(
                            "{trials}. {name} of {owner:?}, {field} {what}: {fault}"
                        ));
                        keep(recipe, format!("field-{trials}"), image.as_ref());
                    }
                }
            }
        }
    }
    assert!(trials > 200, "only {trials} trials");
    assert!(faults.is_empty(), "{} of {trials} failed:\n{}", faults.len(), faults.join("\n"));
    println!("{recipe:?}: {trials} damaged fields");
}

/// An image for each way to damage a field, with words for it.
fn damaged_copies(
    recipe: &Recipe,
    truth: &Truth,
    field: &Field,
    random: &mut fastrand::Rng,
) -> Vec<(Shared, String)> {
    let (old, mut copies) = (truth.image.bytes(field.span), Vec::new());
    for mut bytes in mutations(&old, recipe.format == "dufs", random) {
        keep_neighbour(&truth.healthy, field, &old, &mut bytes);
        for places in placements(&truth.healthy, field) {
            let mut damaged = Overlay::new(truth.image.clone());
            for &at in &places {
                damaged.write(at, &bytes);
            }
            let value = crate::text::hex(&bytes[..bytes.len().min(12)]);
            copies.push((Arc::new(damaged) as Shared, format!("at {places:?} = {value}")));
        }
    }
    copies
}

fn directories(analysis: &Analysis) -> Vec<String> {
    let volume = &analysis.volume;
    let nodes = volume.walk(NodeId::ROOT).map(|(id, _)| id);
    nodes.filter(|&id| volume[id].is_dir()).map(|id| volume.shown(id)).collect()
}

struct Trial<'a> {
    recipe: &'a Recipe,
    truth: &'a Truth,
    directories: &'a [String],
    stake: Stake,
    /// The path of what the damaged field describes.
    owner: Option<&'a str>,
}

impl Trial<'_> {
    fn judge(&self, image: &Shared) -> Verdict {
        let before =
            format::open(image, &self.recipe.options()).map_err(|error| error.to_string())?;
        if self.recipe.format.starts_with("fat") {
            require_same_report(image, &before, self.recipe.options());
        }
        let plan = repair(&before, image).map_err(|error| error.to_string())?;
        let after = plan.as_ref().map_or(&before, |plan| plan.after.as_ref());
        if let Some(left) =
            after.findings.iter().find(|finding| finding.fix.is_some()).or(after.errors().next())
        {
            return Err(format!("the repair leaves {}", left.message));
        }
        let kept = directories(after);
        if let Some(path) =
            self.directories.iter().find(|path| !kept.contains(path) && !self.is_at_stake(path))
        {
            return Err(format!("{path} is misplaced"));
        }
        let files = files_after(&before, plan.as_ref());
        for file in &self.truth.files {
            self.judge_file(file, &files, plan.is_some())?;
        }
        Ok(())
    }

    /// Whether `path` is, or is below, what the field describes, and the field may cost it anything.
    fn is_at_stake(&self, path: &str) -> bool {
        let rest = self.owner.and_then(|owner| path.strip_prefix(owner.trim_end_matches('/')));
        self.stake != Stake::Nothing
            && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    fn judge_file(&self, file: &TrueFile, files: &[FileAfter], is_noticed: bool) -> Verdict {
        let (path, now) = (&file.path, file.at_its_path(files));
        if now.is_some_and(|now| now.content == file.content) {
            return Ok(());
        }
        if self.stake == Stake::Content && self.owner == Some(path) {
            if self.cannot_be_told(file, now) {
                return Ok(());
            }
            if !is_noticed {
                return Err(format!("{path} is lost or changed, and nothing is reported"));
            }
            file.require_marked_if_wrong(files)?;
            return file.require_every_unit(self.truth.unit(), files);
        }
        if !file.survives_in(files) {
            return Err(format!("{path} is lost or changed"));
        }
        if !self.is_at_stake(path) {
            return Err(format!("{path} is misplaced"));
        }
        file.require_marked_if_wrong(files)
    }

    /// An end that moves within the last unit makes another file that is sound in every way, and
    /// so does an empty file that turns into a device.
    fn cannot_be_told(&self, file: &TrueFile, now: Option<&FileAfter>) -> bool {
        let Some(now) = now else { return file.content.is_empty() };
        now.condition == Condition::Sound
            && now.content.len().abs_diff(file.content.len()) <= self.truth.unit()
            && now.content.iter().zip(&file.content).all(|(now, then)| now == then)
    }
}
