//! An image in numbered pieces: `card.001`, `card.002` and so on, or as `split` names them. They
//! have no header, so this is the one input that is known by its name.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Place, VirtualDisk};
use super::file::ContainerFile;
use super::runs::Runs;
use crate::device::{Device, Shared, Span};
use crate::error::{Error, Result};
use crate::sys::directory::directory_of;
use crate::sys::name;
use crate::text;

pub const NAME: &str = "split";

/// The number that a name ends in, if it has at least three digits.
fn number_of(path: &Path) -> Option<u32> {
    let digits = path.extension()?.to_str()?;
    let is_number = digits.len() >= 3 && digits.bytes().all(|byte| byte.is_ascii_digit());
    digits.parse().ok().filter(|_| is_number)
}

/// Whole images get such names too, as a set of floppies does. Pieces do not start alike.
fn start_alike(one: &Path, other: &Path) -> bool {
    let head = |path: &Path| {
        let file = path.is_file().then(|| ContainerFile::open(path).ok())??;
        file.exact(Span::new(0, 4)).filter(|head| head.iter().any(|&byte| byte != head[0]))
    };
    head(one).is_some_and(|one| Some(one) == head(other))
}

/// The whole image, if the regular file at `path` is its first piece.
pub fn open(path: &Path) -> Result<Option<Shared>> {
    let names = match number_of(path) {
        Some(own) => numbered(path, own)?,
        None => named_by_split(path),
    };
    let Some((next, [_, later @ ..])) = names.split_last() else { return Ok(None) };
    let head = ContainerFile::open(path)?;
    let mut pieces = vec![head.clone()];
    for piece in later {
        pieces
            .push(head.beside(piece.file_name().unwrap_or_default().as_encoded_bytes(), "piece")?);
    }
    let (runs, why_short) = (join(&pieces), why_short(&pieces, next));
    Ok(Some(Arc::new(SplitImage { disk: VirtualDisk::open(runs.end(), runs, pieces)?, why_short })))
}

/// The pieces from `xaa`, `card.aa` or `card.00` on, and the name of one more. Other files have
/// such names too, so it takes a second piece, and the first gap is the end.
fn named_by_split(path: &Path) -> Vec<PathBuf> {
    let mut last = path.file_name().unwrap_or_default().as_encoded_bytes().to_vec();
    let (lowest, highest) = match last[..] {
        [.., b'a', b'a'] => (b'a', b'z'),
        [.., b'.', b'0', b'0'] => (b'0', b'9'),
        _ => return Vec::new(),
    };
    let counter = last.iter().rposition(|&byte| byte != lowest).map_or(0, |at| at + 1);
    let mut names = vec![path.to_owned()];
    while names[names.len() - 1].exists()
        && let Some(at) = (counter..last.len()).rfind(|&at| last[at] < highest)
    {
        last[at] += 1;
        last[at + 1..].fill(lowest);
        names.push(path.with_file_name(name::from_bytes(&last)));
    }
    if names.len() < 3 || !names[1].is_file() || start_alike(path, &names[1]) {
        names.clear();
    }
    names
}

/// The pieces from number `own` on, and the name of one more. None for a whole image.
fn numbered(path: &Path, own: u32) -> Result<Vec<PathBuf>> {
    let width = path.extension().map_or(0, |digits| digits.len());
    let piece = |number: u32| path.with_extension(format!("{number:0width$}"));
    let listing = directory_of(path).read_dir().into_iter().flatten().flatten();
    let names = listing.map(|entry| PathBuf::from(entry.file_name()));
    let numbers = names.filter_map(|name| {
        number_of(&name).filter(|&n| piece(n).file_name() == Some(name.as_os_str()))
    });
    let numbers: BTreeSet<u32> = numbers.chain([own]).collect();
    let (first, last) = (numbers.first().map_or(own, |&n| n), numbers.last().map_or(own, |&n| n));
    let other = if own == first { numbers.iter().nth(1) } else { Some(&first) };
    if first > 1 || other.is_some_and(|&other| start_alike(path, &piece(other))) {
        return Ok(Vec::new());
    }
    let head = ContainerFile::open(path)?;
    if own != first {
        let advice = format!(
            "open {}, or rename this file if it is a whole image",
            text::host_path(&piece(first))
        );
        return Err(head.declined("a later piece of a split image", &advice));
    }
    if let Some(missing) = (first..last).find(|number| !numbers.contains(number)) {
        return Err(Error::not_found(format!(
            "{} is a split image, and its piece {} is missing. Put it beside the others. If it is \
             lost, make an empty file of that name, and its part counts as unreadable",
            head.name(),
            text::host_path(&piece(missing))
        )));
    }
    Ok((first..=last + 1).map(piece).collect())
}

/// All pieces but the last usually have one length. Then one that is shorter was cut off, and
/// must not move all that follows it. `split -n` makes pieces that differ by a byte.
fn join(pieces: &[Arc<ContainerFile>]) -> Runs {
    let lengths: Vec<u64> = pieces.iter().map(|piece| piece.device.len()).collect();
    let usual = lengths.iter().copied().max().unwrap_or(0);
    let alike = lengths.iter().filter(|&&len| len == usual).count();
    // Of three pieces, only one shows the usual length. It is believed if it is a round number.
    let is_round = usual.is_multiple_of(1024) || usual.is_multiple_of(1000);
    let is_one_of_three = matches!(lengths[..], [_, _, last] if last < usual && is_round);
    let is_even = is_one_of_three || alike >= 2 && 2 * alike >= lengths.len() - 1;
    let mut runs = Runs::default();
    for (index, (piece, &len)) in pieces.iter().zip(&lengths).enumerate() {
        runs.push(len, Place::Stored(piece.clone(), 0));
        if index + 1 < pieces.len() && (len == 0 || is_even && len + 1 < usual) {
            runs.push(usual - len, piece.lost("is shorter than the other pieces"));
        }
    }
    runs
}

/// The likeliest cause, should a volume go on past the last piece. `next` would follow that.
fn why_short(pieces: &[Arc<ContainerFile>], next: &Path) -> String {
    let is_shorter =
        |one: &ContainerFile, other: &ContainerFile| one.device.len() + 1 < other.device.len();
    let next = text::host_path(next);
    match pieces {
        [first, last] if is_shorter(first, last) => {
            format!("{} is probably cut short, and all after it is out of place", first.name())
        }
        [first, .., last] if is_shorter(last, first) => {
            format!("the last piece, {}, is probably cut short", last.name())
        }
        _ => format!("the next piece, {next}, is probably missing"),
    }
}

/// Nothing says how many pieces there are. That the last is missing shows only when a volume goes on.
struct SplitImage {
    disk: Shared,
    why_short: String,
}

impl Device for SplitImage {
    fn len(&self) -> u64 {
        self.disk.len()
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        self.disk.read(at, buffer);
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        self.disk.next_data(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        self.disk.unreadable()
    }

    fn why_missing(&self, at: u64) -> Option<String> {
        if at < self.len() {
            return self.disk.why_missing(at);
        }
        Some(self.why_short.clone())
    }

    fn require_present(&self) -> Result<()> {
        self.disk.require_present()
    }
}
