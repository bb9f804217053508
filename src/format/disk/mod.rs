//! Finding the volumes of an image: a bare one, or those in the partitions of an MBR or GPT,
//! or the boot images of an ISO.

mod detect;
mod detected;
mod el_torito;
mod encode;
mod fields;
mod foreign;
mod gpt;
mod gpt_copy;
mod kind;
mod mbr;
mod resize;
mod search;
mod table;

use crate::device::source::Medium;
use crate::device::{Shared, Span, Window, WriteLimit};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::overhang::{Overhang, nodes_past, volume_end};
use crate::format::{self, Analysis, Options};
use crate::model::{Code, Finding, Structure};
use crate::text;
use detect::find_table;
use detected::Detected;
pub use encode::{NewPartition, NewTable, lay_out};
pub use fields::{scramble_names, table_spans, update_checksums};
pub use foreign::wrapper;
pub use kind::{PartitionType, Scheme};
pub use resize::{Room, room, set_format, set_length};
pub use table::Patch;
use table::{Partition, PartitionTable};

/// Where partitioning tools start the first partition.
const USUAL_STARTS: [u64; 5] = [32 * 512, 63 * 512, 128 * 512, 1 << 20, 4 << 20];

/// Which volumes the user asked for, and how to read them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Selection {
    pub partition: Option<u32>,
    pub offset: Option<u64>,
    pub options: Options,
}

/// Where a volume lies in its image.
#[derive(Debug, Clone)]
pub struct Location {
    pub partition: Option<u32>,
    /// All that the volume may occupy, which can be more than the image has.
    pub span: Span,
    pub can_grow: bool,
    /// The partition's type and name, for people; empty outside a partition.
    pub kind: String,
    /// What the volume is, if that keeps it from being written.
    pub read_only: Option<&'static str>,
    /// Where the next partition, or a part of the table, starts in the image.
    pub neighbour: Option<u64>,
}

impl Location {
    pub fn bare(start: u64, medium: Medium) -> Self {
        let (span, can_grow) = (Span::between(start, u64::MAX), medium != Medium::BlockDevice);
        Self {
            partition: None,
            span,
            can_grow,
            kind: String::new(),
            read_only: None,
            neighbour: None,
        }
    }

    fn of(partition: &Partition, table: &PartitionTable, image: &Shared, medium: Medium) -> Self {
        Self {
            partition: Some(partition.number),
            span: partition.span,
            can_grow: medium != Medium::BlockDevice && partition.span.end() > image.len(),
            kind: partition.kind.clone(),
            read_only: table.read_only,
            neighbour: table.next_after(partition),
        }
    }

    pub fn window(&self, image: &Shared) -> Shared {
        match self.read_only {
            Some(what) => Window::limited(image, self.span, WriteLimit::ReadOnly(what)),
            None => Window::onto(image, self.span),
        }
    }

    pub fn open(&self, image: &Shared, options: &Options) -> Result<Analysis> {
        let options = Options { can_grow: self.can_grow, overhang: None, ..*options };
        let window = self.window(image);
        let inside = format::open(&window, &options);
        let whole = match &inside {
            Ok(inside) => self.open_past_partition(image, &inside.options, Some(inside)),
            // So little of the volume is inside that it cannot be opened there.
            Err(_) if Detected::of(window.as_ref()).is_sure() => {
                self.open_past_partition(image, &options, None)
            }
            Err(_) => None,
        };
        whole.map_or(inside, Ok).map_err(suggest_rescue)
    }

    /// Reads the volume again with the disk after its partition, if the reading `inside` the
    /// partition suggests that it continues there, and it does.
    fn open_past_partition(
        &self,
        image: &Shared,
        options: &Options,
        inside: Option<&Analysis>,
    ) -> Option<Analysis> {
        let has = |analysis: &Analysis, codes: &[Code]| {
            analysis.findings.iter().any(|finding| codes.contains(&finding.code))
        };
        // A format that takes its length from the device has other words for being cut short.
        let other_signs = [Code::GeometryWrong, Code::StreamBroken];
        let is_cut = inside.is_none_or(|inside| has(inside, &[Code::ImageTruncated]));
        if self.span.end() >= image.len() || !(is_cut || has(inside?, &other_signs)) {
            return None;
        }
        let Span { start, len: partition_len } = self.span;
        let neighbour = self.neighbour.map(|at| at - start);
        let overhang = Some(Overhang { partition_len, neighbour });
        // Only a stated length can show that a volume goes on into its neighbour.
        let limit = self.neighbour.filter(|_| !is_cut).unwrap_or(u64::MAX);
        let read_only = WriteLimit::ReadOnly("longer than its partition");
        let window = Window::limited(image, Span::between(start, limit), read_only);
        let whole = format::open(&window, &Options { overhang, ..*options }).ok()?;
        let end = volume_end(&whole.volume);
        let outside = nodes_past(&whole.volume, partition_len).len();
        // A record that is cut short reads on into whatever follows. It takes a second to confirm it.
        let is_unconfirmed = has(&whole, &[Code::GeometryWrong])
            || has(&whole, &[Code::StreamBroken]) && outside < 2;
        if end <= partition_len || !is_cut && is_unconfirmed {
            return None;
        }
        // Where the partition cannot grow and only free space is outside, the volume can shrink.
        let has_room = end <= window.len() && neighbour.is_none_or(|at| end <= at);
        (has_room || outside > 0).then_some(whole)
    }
}

/// "partition 2 (EFI system, 64 MiB)".
impl std::fmt::Display for Location {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.partition {
            Some(n) => write!(out, "partition {n} ({}, {})", self.kind, text::size(self.span.len)),
            None => write!(out, "the volume at offset {}", self.span.start),
        }
    }
}

/// What an image holds.
pub struct DiskLayout {
    /// "MBR", "GPT" or "El Torito".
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
    if selection.offset.is_none()
        && let Some(table) = find_table(image, content)
    {
        return volumes_in_table(image, medium, selection, table);
    }
    match (content, selection.partition) {
        (Detected::Foreign(foreign), _) => Err(Error::unrecognised(format!("this is {foreign}"))),
        (_, Some(n)) if !mbr::BootRecord::read(image.as_ref(), 0).names_itself(n) => {
            Err(Error::not_found("the image has no partition table")
                .hint(Hint::Omit(Setting::Partition)))
        }
        (Detected::Unknown, _) if !named_format => Err(nothing_found(image, location.span.start)),
        _ => Ok(DiskLayout::bare(location)),
    }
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

fn nothing_found(image: &Shared, start: u64) -> Error {
    let nothing = format!("there is no volume or partition table at offset {start}");
    // A sector number is often given for an offset.
    let mut guesses = [start.saturating_mul(512)].into_iter().chain(USUAL_STARTS);
    match guesses.find(|&at| Detected::at(image, Span::between(at, u64::MAX)).is_sure()) {
        Some(at) => found_instead(&nothing, &[at]),
        None if start == 0 && foreign::is_text(image.as_ref()) => format::unknown().then(
            "It looks like a text file. Check that it is not a web page, a Git LFS pointer, or \
             an image that PowerShell's `>` converted to text",
        ),
        None => match &search::volume_offsets(image)[..] {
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
    mut table: PartitionTable,
) -> Result<DiskLayout> {
    table.check_placement(image.len());
    let is_wanted = |leaf: &&Partition| selection.partition.is_none_or(|n| n == leaf.number);
    let wanted: Vec<&Partition> = table.leaves().filter(is_wanted).collect();
    let (mut locations, mut skipped) = (Vec::new(), Vec::new());
    for partition in &wanted {
        let location = Location::of(partition, &table, image, medium);
        match why_skipped(&location.window(image), selection.options.format, wanted.len() == 1) {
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
        return Err(match &search::volume_offsets(image)[..] {
            [] => suggest_rescue(error),
            offsets => found_instead(error.message(), offsets),
        });
    }
    let PartitionTable { scheme, findings, structures, .. } = table;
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
