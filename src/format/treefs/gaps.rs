//! Bytes that are not a record: what they are, and what they say about the file before them.
//!
//! Nothing protects a file's content, so damage shows only where it reaches a record's header. It
//! usually starts earlier. If the gap starts with zeros and the file before it has zeros back to a
//! sector's start, that file is incomplete. Noise cannot be told from content, so it only casts doubt.

use super::framing::{Stream, first_other_than};
use super::layout::{HEAD, Record};
use crate::check::Scan;
use crate::device::{Device, Span, used_length};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId};
use crate::recover::content::guess_extension;
use crate::recover::destroyed::{Fill, SECTOR};
use crate::text;

/// Reports `gap`, which follows the record `before`. Returns whether it is destroyed sectors.
pub fn report(
    scan: &mut Scan,
    stream: &Stream,
    gap: Span,
    before: Option<(Record, NodeId)>,
) -> bool {
    let (device, is_last) = (scan.device, gap.end() == scan.device.len());
    let head = Span::new(gap.start, HEAD.min(gap.len));
    let fill = Fill::of(&device.bytes(head));
    let filler = if fill == Fill::Erased { 0xFF } else { 0 };
    let data = Span::between(first_other_than(device, gap, filler), gap.end());
    if data.len > 0 && is_last && stream.is_cut_header(gap.start) {
        report_cut_header(scan, gap);
        return false;
    }
    let starts_as_record = stream.is_boundary(gap.start);
    let mut nodes = Vec::new();
    if let Some((record, node)) = before
        && !starts_as_record
        && doubt_file_before(scan, &record, node, fill, is_last && gap.len < HEAD)
    {
        nodes.push(node);
    }
    let fix = keep_data(scan, gap, data, &mut nodes);
    // Zeros at the end, or less than a header anywhere, are what a bad save leaves.
    let is_destroyed =
        !starts_as_record && gap.len >= HEAD && !(is_last && data.len == 0 && filler == 0);
    if is_destroyed {
        let span = if fill == Fill::Noise { gap } else { Span::between(gap.start, data.start) };
        scan.report_destroyed("the records", (span, fill), &nodes, fix);
    } else {
        let bytes = text::count(gap.len, "byte");
        let message = match (data.len, fill) {
            (0, Fill::Zeros) if is_last => {
                format!("there are {bytes} of zeros after the last record")
            }
            _ => format!("there is something other than a record in {bytes}"),
        };
        let mut finding = Finding::new(Code::StreamBroken, message).at(gap).fix(fix);
        finding.others = nodes.into_iter().map(|node| (Some(node), None)).collect();
        scan.report(finding);
    }
    is_destroyed
}

fn report_cut_header(scan: &mut Scan, gap: Span) {
    let rest = scan.device.bytes(Span::between(gap.start + HEAD, gap.end()));
    let path = text::escape(rest.split(|&byte| byte == 0).next().unwrap_or_default());
    let whose = if path.is_empty() { String::new() } else { format!(", which starts '{path}'") };
    let message = format!("the image ends {} into a record{whose}", text::count(gap.len, "byte"));
    let fix = Fix::new("remove that part; none of its content was saved", [Action::Recompute]);
    scan.volume.empty_structures.push(extent_of(gap));
    scan.report(Finding::new(Code::StreamBroken, message).at(gap).fix(fix));
}

fn extent_of(span: Span) -> Extent {
    Extent::new(span.start as u32, span.len as u32)
}

/// The fix that removes `gap`, and keeps its `data` as a found file.
fn keep_data(scan: &mut Scan, gap: Span, data: Span, nodes: &mut Vec<NodeId>) -> Fix {
    if data.start > gap.start {
        scan.volume.empty_structures.push(extent_of(Span::between(gap.start, data.start)));
    }
    if data.len == 0 {
        return Fix::new("remove them", [Action::Recompute]);
    }
    let node = scan.found_file(&[extent_of(data)], data.len);
    // The usual name would make a path of 24 bytes, which the original loader cannot take.
    let extension = guess_extension(&scan.device.bytes(Span::new(data.start, data.len.min(256))));
    scan.volume.set_name(node, format!("f{:010}.{extension}", data.start).as_bytes());
    scan.volume.mark_guessed(
        node,
        data.len,
        "it was found between two records, and may be part of a file",
    );
    nodes.push(node);
    let bytes = text::count(data.len, "byte");
    let summary = format!("save the {bytes} of data as a file in /lost+found");
    Fix::new(summary, [Action::Adopt { node, home: None }])
}

/// How many bytes at the end of `span` are `filler`.
fn trailing(device: &dyn Device, span: Span, filler: u8) -> u64 {
    let mut end = span.end();
    while end > span.start {
        let part = Span::between(end.saturating_sub(SECTOR).max(span.start), end);
        let other = device.bytes(part).iter().rposition(|&byte| byte != filler);
        match other {
            Some(at) => return span.end() - (part.start + at as u64 + 1),
            None => end = part.start,
        }
    }
    span.len
}

/// Marks the file before a gap if the damage may start inside it, and returns whether it did.
fn doubt_file_before(
    scan: &mut Scan,
    record: &Record,
    node: NodeId,
    fill: Fill,
    is_stray_tail: bool,
) -> bool {
    if record.kind != Kind::File || is_stray_tail {
        return false;
    }
    let end = record.end();
    if fill == Fill::Noise {
        // Noise that reached into text would show, unless it is text itself.
        let noise = scan.device.bytes(Span::new(end, HEAD));
        let last = scan.device.bytes(Span::between(end - record.size.min(SECTOR), end));
        if used_length(&last) > 0 && text::is_text(&last) && !text::is_text(&noise) {
            return false;
        }
        let why = "the bytes after it are overwritten, and its end may be too";
        scan.volume.mark_guessed(node, record.size, why);
        return true;
    }
    let filler = if fill == Fill::Erased { 0xFF } else { 0 };
    let filled = trailing(scan.device, Span::between(record.tail().start, end), filler);
    let reaches_sector_start = filled > 0 && (end - filled).next_multiple_of(SECTOR) < end;
    if !reaches_sector_start && filled.min(record.size) < HEAD {
        return false;
    }
    let what = if fill == Fill::Erased { "FF bytes" } else { "zeros" };
    scan.volume.mark_incomplete(node, 0, format!("its end was overwritten with {what}"));
    true
}
