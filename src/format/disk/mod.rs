//! Finding the volumes of an image: a bare one, or those in the partitions of an MBR or GPT,
//! or the boot images of an ISO.

mod bare;
mod check;
mod detect;
mod detected;
mod el_torito;
mod encode;
mod fields;
mod foreign;
mod found;
mod gpt;
mod gpt_copy;
mod kind;
mod layouts;
mod location;
mod lost;
mod map;
mod mbr;
mod rebuild;
mod resize;
mod survey;
mod table;

use crate::device::source::Medium;
use crate::device::{Device, Memory, Shared, Span};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::{self, Options};
use crate::model::{Finding, Structure};
use crate::text;
pub use check::{check, spares_partitions};
use detect::find_table;
use detected::Detected;
pub use encode::{NewPartition, NewTable, lay_out};
pub use fields::{scramble_names, table_spans, update_checksums};
pub use foreign::wrapper;
use kind::Promise;
pub use kind::{PartitionType, Scheme};
pub use location::{Location, UNLISTED};
use lost::{Disk, Lost};
pub use map::{Area, AreaKind, DiskMap};
pub use resize::{Room, first_volume_in, room, set_format, set_length};
use survey::Survey;
use table::{Partition, PartitionTable};
pub use table::{Patch, disk_len};

/// Where partitioning tools start the first partition.
const USUAL_STARTS: [u64; 5] = [32 * 512, 63 * 512, 128 * 512, 1 << 20, 4 << 20];

/// Which volumes the user asked for, and how to read them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Selection {
    pub partition: Option<u32>,
    pub offset: Option<u64>,
    pub options: Options,
}

impl Selection {
    /// A partition whose type rules out a filesystem is read only if it is asked for.
    fn reads(&self, partition: &Partition) -> bool {
        match self.partition {
            Some(number) => number == partition.number,
            None => partition.promise() != Promise::NoFilesystem,
        }
    }

    /// Naming a format for an image with no table says that the image is one volume.
    fn may_search(&self, disk: &Disk) -> bool {
        disk.table.is_some() || self.options.format.is_none() || self.partition.is_some()
    }
}

/// What an image holds.
pub struct DiskLayout {
    /// "MBR", "GPT", "El Torito" or "lost".
    pub scheme: Option<&'static str>,
    /// Never empty.
    pub locations: Vec<Location>,
    /// The partitions that hold nothing of ours, each with the reason.
    pub skipped: Vec<(Location, Error)>,
    /// About the table. Their spans count from the image's start.
    pub findings: Vec<Finding>,
    /// The bytes that [`describe`] has an answer for.
    pub structures: Vec<Span>,
}

impl DiskLayout {
    pub fn bare(location: Location) -> Self {
        let (skipped, findings, structures) = Default::default();
        Self { scheme: None, locations: vec![location], skipped, findings, structures }
    }

    /// The partition, readable or not, that holds the byte at `offset`.
    pub fn location_at(&self, offset: u64) -> Option<&Location> {
        self.all_locations().find(|location| location.span.contains(offset))
    }

    fn all_locations(&self) -> impl Iterator<Item = &Location> {
        self.locations.iter().chain(self.skipped.iter().map(|(location, _)| location))
    }

    /// That partition as one structure, or else the gap around `offset` in an image of `len` bytes.
    pub fn describe_gap(&self, len: u64, offset: u64, gap_name: &str) -> Structure {
        if let Some(location) = self.location_at(offset) {
            return Structure::plain(location.to_string(), location.span);
        }
        let taken =
            self.all_locations().map(|location| location.span).chain(self.structures.clone());
        let parts = Span::new(0, len).split_by(&Span::merged(taken.collect()));
        let gap = parts.into_iter().map(|(part, _)| part).find(|part| part.contains(offset));
        Structure::plain(gap_name, gap.unwrap_or(Span::new(offset, 1)))
    }

    pub fn only(&self) -> Result<&Location> {
        match &self.locations[..] {
            [location] => Ok(location),
            locations => Err(Error::refused(format!(
                "the image has {} volumes: {}",
                locations.len(),
                listed(locations.iter().map(Location::to_string), ", ")
            ))
            .hint(Hint::Give(Setting::Partition))),
        }
    }
}

fn listed(items: impl Iterator<Item = String>, separator: &str) -> String {
    const SHOWN: usize = 12;
    let mut items: Vec<String> = items.collect();
    if items.len() > SHOWN {
        let more = items.split_off(SHOWN).len();
        items.push(format!("and {more} more"));
    }
    items.join(separator)
}

/// Finds the volumes that `selection` asks for, or says why there are none.
pub fn find_volumes(image: &Shared, medium: Medium, selection: &Selection) -> Result<DiskLayout> {
    volumes(image, medium, selection, true)
}

/// The same without a search of the disk, for a caller that makes its own.
pub fn listed_volumes(image: &Shared, medium: Medium, selection: &Selection) -> Result<DiskLayout> {
    volumes(image, medium, selection, false)
}

fn volumes(
    image: &Shared,
    medium: Medium,
    selection: &Selection,
    searches: bool,
) -> Result<DiskLayout> {
    let named_format = selection.options.format.is_some();
    if image.len() == 0 && !named_format {
        return Err(Error::unrecognised(
            "the image is empty (0 bytes); check the copy or download that made it",
        )
        .hint_if("an empty volume of its format has 0 bytes", Hint::Give(Setting::Format)));
    }
    let location = Location::bare(selection.offset.unwrap_or(0), medium);
    if location.span.start > 0 && location.span.start >= image.len() {
        return Err(Error::not_found(format!(
            "offset {} is past the end of the image, which has {}; give the offset in bytes, not sectors",
            location.span.start,
            text::count(image.len(), "byte")
        )));
    }
    let content = Detected::of(location.window(image).as_ref());
    let mut disk = selection.offset.is_none().then(|| Disk::starting_with(image, content));
    if let Some(lost) =
        disk.as_ref().filter(|it| searches && selection.may_search(it)).and_then(Disk::lost)
    {
        return volumes_of_lost_table(image, medium, selection, &lost);
    }
    let table = disk.as_mut().and_then(|disk| disk.table.take());
    let sound_volumes = || match (searches, &disk) {
        (false, _) => Vec::new(),
        (true, Some(disk)) => disk.survey().sound_volumes(),
        (true, None) => Survey::of(image, Span::new(0, image.len())).sound_volumes(),
    };
    if let Some(mut table) = table {
        table.check_placement(image.len());
        table.check_content(image, selection);
        return volumes_in_table(image, medium, selection, table, &sound_volumes);
    }
    match (content, selection.partition) {
        (Detected::Foreign(foreign), _) => Err(Error::unrecognised(format!("this is {foreign}"))),
        (_, Some(n)) if !mbr::BootRecord::read(image.as_ref(), 0).names_itself(n) => {
            Err(Error::not_found("the image has no partition table")
                .hint(Hint::Omit(Setting::Partition)))
        }
        (Detected::Unknown, _) if !named_format => {
            Err(nothing_found(image, location.span.start, &sound_volumes))
        }
        _ => Ok(DiskLayout::bare(location)),
    }
}

/// The volumes can be read as if the table were back, but not written.
fn volumes_of_lost_table(
    image: &Shared,
    medium: Medium,
    selection: &Selection,
    lost: &Lost,
) -> Result<DiskLayout> {
    let layout = volumes_in_table(image, medium, selection, lost.as_table(image), &Vec::new);
    layout.map_err(|error| match lost.finding.fix {
        Some(_) if selection.partition.is_none() => {
            Error::unrecognised(lost.finding.message.clone()).hint(Hint::Repair)
        }
        _ => error.then(&text::capitalised(&lost.finding.message)),
    })
}

/// Whether the first sectors clearly belong to a volume or a partition table. No probe sees more
/// than those, since the search for a damaged volume is too slow to make in every file.
pub fn starts_like_image(device: &dyn Device) -> bool {
    let head = Memory(device.bytes(Span::new(0, device.len().min(2048))));
    mbr::BootRecord::read(&head, 0).is_signed || Detected::of(&head).is_sure()
}

/// Where a partition lies, whatever it holds.
pub fn partition_span(image: &Shared, medium: Medium, number: u32) -> Result<Span> {
    let Some(table) = find_table(image, Detected::of(image.as_ref())) else {
        if mbr::BootRecord::read(image.as_ref(), 0).names_itself(number) {
            return Ok(Span::new(0, image.len()));
        }
        let error = Error::not_found("the image has no partition table");
        return Err(error.hint(Hint::Omit(Setting::Partition)));
    };
    let selection = Selection { partition: Some(number), ..Selection::default() };
    let span = table.leaves().find(|leaf| leaf.number == number).map(|leaf| leaf.span);
    span.ok_or_else(|| no_volume(image, medium, &selection, &table, &[]))
}

fn nothing_found(image: &Shared, start: u64, search: &dyn Fn() -> Vec<u64>) -> Error {
    let nothing = format!("there is no volume or partition table at offset {start}");
    // A sector number is often given for an offset.
    let mut guesses = [start.saturating_mul(512)].into_iter().chain(USUAL_STARTS);
    match guesses.find(|&at| Detected::at(image, Span::between(at, u64::MAX)).is_sure()) {
        Some(at) => found_instead(&nothing, &[at]),
        None if start == 0 && foreign::is_text(image.as_ref()) => format::unknown().then(
            "It looks like a text file. Check that it is not a web page, a Git LFS pointer, or \
             an image that PowerShell's `>` converted to text",
        ),
        None => match &search()[..] {
            [] => suggest_rescue(format::unknown()),
            offsets => found_instead(&nothing, offsets),
        },
    }
}

/// `offsets` is not empty.
fn found_instead(nothing: &str, offsets: &[u64]) -> Error {
    let found = if offsets.len() == 1 { "a volume starts" } else { "volumes start" };
    let places = listed(offsets.iter().map(u64::to_string), ", ");
    let error = Error::unrecognised(format!("{nothing}, but {found} at {places}"));
    error.hint(Hint::OpenAt(offsets[0])).or_hint(Hint::Rescue)
}

fn suggest_rescue(error: Error) -> Error {
    error.hint_if("it held files that you want", Hint::Rescue)
}

fn volumes_in_table(
    image: &Shared,
    medium: Medium,
    selection: &Selection,
    table: PartitionTable,
    search: &dyn Fn() -> Vec<u64>,
) -> Result<DiskLayout> {
    let is_wanted = |leaf: &&Partition| selection.partition.is_none_or(|n| n == leaf.number);
    let wanted: Vec<&Partition> = table.leaves().filter(is_wanted).collect();
    let (mut locations, mut skipped) = (Vec::new(), Vec::new());
    for partition in &wanted {
        let location = Location::of(partition, &table, image, medium);
        let why = match selection.reads(partition) {
            true => {
                why_skipped(&location.window(image), selection.options.format, wanted.len() == 1)
            }
            false => Some(Error::unrecognised(format!(
                "its type, {}, holds no filesystem",
                partition.kind
            ))),
        };
        match why {
            Some(why) => skipped.push((location, why)),
            None => locations.push(location),
        }
    }
    if locations.is_empty() {
        let error = no_volume(image, medium, selection, &table, &skipped);
        // The user's own choice, or another system's volume, is a cause that needs no search.
        let is_known = |(location, _): &(Location, Error)| {
            !matches!(Detected::of(location.window(image).as_ref()), Detected::Unknown)
        };
        if selection.partition.is_some() || skipped.iter().any(is_known) {
            return Err(error);
        }
        return Err(match &search()[..] {
            [] => suggest_rescue(error),
            offsets => found_instead(error.message(), offsets),
        });
    }
    let PartitionTable { scheme, findings, structures, .. } = table;
    // Only `check` decides which fixes are safe.
    let findings = findings.into_iter().map(|finding| finding.fix(None)).collect();
    let spans = structures.iter().map(|(_, layout, at)| Span::new(*at, layout.size as u64));
    let structures = Span::merged(spans.collect());
    Ok(DiskLayout { scheme: Some(scheme), locations, skipped, findings, structures })
}

fn no_volume(
    image: &Shared,
    medium: Medium,
    selection: &Selection,
    table: &PartitionTable,
    skipped: &[(Location, Error)],
) -> Error {
    let reasons = listed(
        skipped.iter().map(|(location, why)| format!("{location}: {}", why.message())),
        ". ",
    );
    let with_their_hints =
        |error| skipped.iter().fold(error, |error: Error, (_, why)| error.with_hints_of(why));
    let present = table.leaves().map(|leaf| Location::of(leaf, table, image, medium).to_string());
    match (selection.partition, listed(present, ", ")) {
        (_, present) if present.is_empty() => {
            Error::unrecognised(format!("the {} lists no partitions", table.scheme))
                .hint_if("you know where a volume starts", Hint::Give(Setting::Offset))
        }
        (Some(n), present) if skipped.is_empty() => Error::not_found(format!(
            "there is no partition {n} that could hold a volume; choose from {present}"
        )),
        (Some(_), _) => with_their_hints(Error::unrecognised(reasons)),
        (None, _) => {
            with_their_hints(Error::unrecognised(format!("no partition can be read. {reasons}")))
        }
    }
}

/// A named format is forced on a partition only when no other one could be meant.
fn why_skipped(window: &Shared, format: Option<&str>, is_alone: bool) -> Option<Error> {
    if window.len() == 0 {
        return Some(Error::not_found(
            "it lies past the end of the image; copy the whole disk again",
        ));
    }
    match (Detected::of(window.as_ref()), format) {
        (Detected::Foreign(foreign), _) => Some(Error::unrecognised(format!("it holds {foreign}"))),
        (_, Some(_)) if is_alone => None,
        (Detected::Ours(found, _), Some(name)) if !found.names.contains(&name) => Some(
            Error::unrecognised(format!("it does not hold {name}"))
                .hint(Hint::Omit(Setting::Format)),
        ),
        (Detected::Ours(..), _) => None,
        (Detected::Unknown, _) => Some(
            Error::unrecognised("it holds no known format")
                .hint_if("its header is destroyed", Hint::ForceFormat),
        ),
    }
}

/// The structure of the partition table that holds the byte at `offset` of the image.
pub fn describe(image: &Shared, offset: u64) -> Option<Structure> {
    let table = find_table(image, Detected::of(image.as_ref()))?;
    let (name, layout, at) = table
        .structures
        .into_iter()
        .find(|(_, layout, at)| Span::new(*at, layout.size as u64).contains(offset))?;
    Some(Structure::decode(name, layout, image.as_ref(), at))
}
