//! Searching names and bytes. Both wrap round at the end.

use memchr::memmem;

use super::document::{Document, Focus};
use super::keys::Direction;
use crate::device::{CHUNK, Span, all_zero};
use crate::error::{Error, Result};
use crate::job::filter::{Filter, Filtered, PathPattern, Period, TypeFilter, Wildcard};
use crate::job::rescue::Source;
use crate::model::{Flags, Kind, NodeId, fold_case};
use crate::progress::Progress;
use crate::text;

/// Whether `haystack` holds `query`, in any case, letter for letter.
fn plain_matcher(query: &str) -> impl FnMut(&[u8]) -> bool + use<> {
    let (mut needle, mut folded) = (Vec::new(), Vec::new());
    fold_case(&text::unescape(query.as_bytes()), &mut needle);
    move |haystack| {
        folded.clear();
        fold_case(haystack, &mut folded);
        memmem::find(&folded, &needle).is_some()
    }
}

/// Whether `haystack` holds `query`, which may have wildcards.
pub fn matcher(query: &str) -> impl FnMut(&[u8]) -> bool + use<> {
    let has_wildcards = !Wildcard::new(query.as_bytes()).is_plain();
    let (mut holds, anywhere) =
        (plain_matcher(query), Wildcard::new(format!("*{query}*").as_bytes()));
    move |haystack| holds(haystack) || has_wildcards && anywhere.matches(haystack, false)
}

/// Takes the filters out of a query. They are written as for `rescue`: `--type photo IMG_1*`.
fn split_filter(query: &str) -> Result<(Filter, String)> {
    let (mut filter, mut name) = (Filter::default(), Vec::new());
    let mut words = query.split(' ');
    while let Some(word) = words.next() {
        let (option, attached) = word.split_once('=').map_or((word, None), |(a, b)| (a, Some(b)));
        let mut value = || attached.or_else(|| words.next()).unwrap_or_default();
        let refuse = |advice| Error::refused(format!("after {option}, {advice}"));
        match option {
            "--type" => {
                for typed in value().split(',') {
                    filter.types.push(TypeFilter::parse(typed).map_err(refuse)?);
                }
            }
            "--since" => filter.since = Some(Period::parse(value()).map_err(refuse)?),
            "--until" => filter.until = Some(Period::parse(value()).map_err(refuse)?),
            "--deleted-only" => filter.deleted_only = true,
            _ => name.push(word),
        }
    }
    let name = name.join(" ");
    if name.contains('/') {
        filter.patterns.push(PathPattern::new(name.as_bytes()));
        return Ok((filter, String::new()));
    }
    Ok((filter, name))
}

/// The next node in the order of the tree whose name holds `query`, or fits it as a whole if it
/// has wildcards. With filters or a path in the query, only files match.
pub fn name(
    document: &Document,
    query: &str,
    from: Focus,
    direction: Direction,
) -> Result<Option<Focus>> {
    let below = document.walk(NodeId::ROOT).map(|(id, _)| id);
    let nodes: Vec<NodeId> = std::iter::once(NodeId::ROOT).chain(below).collect();
    let start = nodes.iter().position(|&id| Some(id) == from.node).unwrap_or(0);
    let (volume, (filter, query)) = (document.volume(), split_filter(query)?);
    let (mut holds, wildcard) = (plain_matcher(&query), Wildcard::new(query.as_bytes()));
    let source = document.rescue.as_ref().map(|(rescue, index)| &rescue.sources[*index]);
    let tree = source.map(Source::tree_facts).unwrap_or_default();
    let matches = |&id: &NodeId| {
        let (name, is_deleted) = (volume.name(id), volume[id].flags.has(Flags::DELETED));
        let passes = || {
            !volume[id].is_dir() && filter.test(&document.analysis, id, tree) == Filtered::Wanted
        };
        (holds(name) || !wildcard.is_plain() && wildcard.matches(name, is_deleted))
            && (filter.is_empty() || passes())
    };
    let mut order = direction.around(start, nodes.len()).map(|index| nodes[index]);
    Ok(order.find(matches).map(Focus::node))
}

/// A typed path, with as much more of its last name as all entries that it could mean share.
pub fn complete(document: &Document, typed: &str) -> Option<String> {
    let volume = document.volume();
    let (above, start) = typed.rsplit_once('/').unwrap_or(("", typed));
    let dir = volume.lookup(above.as_bytes(), Kind::Dir).ok()?;
    let start = volume.name_key(&text::unescape(start.as_bytes()));
    let fitting = document
        .children(dir)
        .iter()
        .filter(|&&id| volume.name_key(volume.name(id)).starts_with(&start));
    let names = fitting
        .map(|&id| text::escape(volume.name(id)) + if volume[id].is_dir() { "/" } else { "" });
    let shared = names.reduce(|shared, name| {
        shared.chars().zip(name.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect()
    })?;
    (shared.len() >= start.len()).then(|| format!("{above}/{shared}"))
}

fn hex_bytes(query: &str) -> Option<Vec<u8>> {
    let words = query.split_whitespace().map(|word| word.trim_start_matches("0x"));
    let digits: Vec<u32> =
        words.flat_map(str::chars).map(|c| c.to_digit(16)).collect::<Option<_>>()?;
    let (pairs, odd) = digits.as_chunks::<2>();
    (odd.is_empty() && !pairs.is_empty())
        .then(|| pairs.iter().map(|[high, low]| (high * 16 + low) as u8).collect())
}

/// What a query may mean: hex bytes unless it is quoted, and text in UTF-8 or UTF-16.
fn needles(query: &str) -> Vec<Vec<u8>> {
    let quoted = query.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let bytes = hex_bytes(query);
    let words = quoted.unwrap_or(query);
    let mut needles = vec![
        text::unescape(words.as_bytes()),
        words.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        words.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    if bytes.is_some() && (query.starts_with("0x") || query.contains(' ')) {
        needles.clear();
    }
    needles.extend(bytes);
    needles.retain(|needle| !needle.is_empty());
    needles
}

/// The first or last of the needles that starts within the first `starts` bytes.
fn find_in(
    bytes: &[u8],
    starts: usize,
    needles: &[Vec<u8>],
    direction: Direction,
) -> Option<usize> {
    let reach = |needle: &[u8]| &bytes[..bytes.len().min(starts + needle.len() - 1)];
    match direction {
        Direction::Forward => {
            needles.iter().filter_map(|needle| memmem::find(reach(needle), needle)).min()
        }
        Direction::Backward => {
            needles.iter().filter_map(|needle| memmem::rfind(reach(needle), needle)).max()
        }
    }
}

/// The next match in the file that `from` looks at, or else in the image.
pub fn bytes(
    document: &Document,
    query: &str,
    from: Focus,
    direction: Direction,
    progress: &Progress,
) -> Option<Focus> {
    let ((file, cursor), needles) = (from.in_hex(), needles(query));
    let (len, longest) = (document.len_of(file), needles.iter().map(Vec::len).max()? as u64);
    let may_skip_holes = file.is_none() && !needles.iter().any(|needle| all_zero(needle));
    let parts = |span: Span| {
        if !may_skip_holes {
            return vec![span];
        }
        // A match may begin with zeros, in the hole before the data.

        let data = document.bytes.data_in(Span::new(span.start, span.len + longest)).into_iter();
        let early = data.map(|data| Span::between(data.start.saturating_sub(longest), data.end()));
        Span::merged(early.filter_map(|part| part.intersection(span)).collect())
    };
    let turn = if direction == Direction::Forward { cursor + 1 } else { cursor }.min(len);
    let parts = [Span::between(turn, len), Span::new(0, turn)].into_iter().flat_map(parts);
    let mut chunks: Vec<Span> = parts.flat_map(|part| part.chunks(CHUNK)).collect();
    if direction == Direction::Backward {
        chunks.reverse();
    }
    progress.start(chunks.iter().map(|chunk| chunk.len).sum());
    let mut buffer = Vec::new();
    for chunk in chunks {
        if progress.is_cancelled() {
            break;
        }
        buffer.resize((chunk.len + longest).min(len - chunk.start) as usize, 0);
        document.read(file, chunk.start, &mut buffer);
        progress.advance(chunk.len);
        if let Some(index) = find_in(&buffer, chunk.len as usize, &needles, direction) {
            let found = chunk.start + index as u64;
            return Some(match file {
                Some(file) => document.place_in(file, found),
                None => document.place_at(found),
            });
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_is_read_in_every_way_that_it_could_be_meant() {
        assert_eq!(needles("de ad"), [[0xDE, 0xAD]]);
        assert_eq!(needles("0xCAFE"), [[0xCA, 0xFE]]);
        assert_eq!(needles("ab"), [&b"ab"[..], b"\0a\0b", b"a\0b\0", b"\xab"]);
        assert_eq!(needles("\"ab\""), [&b"ab"[..], b"\0a\0b", b"a\0b\0"]);
        assert!(needles("\"\"").is_empty());
    }

    #[test]
    fn a_match_may_reach_into_the_next_chunk_but_not_start_there() {
        let needles = [b"abc".to_vec()];
        assert_eq!(find_in(b"..abc", 3, &needles, Direction::Forward), Some(2));
        assert_eq!(find_in(b"..abc", 2, &needles, Direction::Forward), None);
        assert_eq!(find_in(b"abcabcabc", 6, &needles, Direction::Backward), Some(3));
    }
}
