//! Decoding and checking a treefs image.

use std::sync::Arc;

use super::describe::Treefs;
use super::framing::{Stream, StreamPart};
use super::gaps;
use super::layout::{HEAD, Record, head, kind_of, tail};
use super::tree::PathTree;
use super::write::LONGEST_IMAGE;
use crate::check::Scan;
use crate::device::{Shared, Span};
use crate::error::{Error, Result};
use crate::format::{Analysis, Options};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId, Units, Volume};
use crate::recover::budget::Budget;
use crate::text;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let (len, stream) = (device.len(), Stream::new(device.as_ref()));
    if len > LONGEST_IMAGE {
        return Err(Error::refused(format!(
            "treefs images of more than {} are not supported",
            text::size(LONGEST_IMAGE)
        )));
    }
    let mut parts = stream.parts();
    // A partition or device cannot end with the last record.
    let padding = parts.pop_if(|last| {
        !options.can_grow && matches!(last, StreamPart::Gap(span) if device.is_zero(*span))
    });
    if matches!(parts[..], [StreamPart::Gap(all)] if !device.is_zero(all) && !stream.is_cut_header(0))
    {
        return Err(Error::unrecognised(
            "there is no treefs record anywhere in this image; check the format",
        ));
    }
    let used = if let Some(StreamPart::Gap(padding)) = padding { padding.start } else { len };
    let mut volume = Volume::new(
        "treefs",
        Units { noun: "byte", size: 1, range: Extent::new(0, used as u32), origin: 0 },
    );
    volume.add_region("records", Span::new(0, used));
    let mut scan = Scan::new(device.as_ref(), volume);
    let records = read_records(&mut scan, &stream, &parts);
    stream.budget.report(&mut scan);
    scan.volume.facts = vec![("records", records.len().to_string())];
    let driver =
        Treefs { records: Arc::new(records), fixed_length: (!options.can_grow).then_some(len) };
    Ok(Analysis::new(device, scan, driver, options))
}

/// Adds every record to the tree, and reports what lies between them.
fn read_records(scan: &mut Scan, stream: &Stream, parts: &[StreamPart]) -> Vec<(Record, NodeId)> {
    let (mut tree, mut records) = (PathTree::default(), Vec::new());
    for (index, part) in parts.iter().enumerate() {
        if let StreamPart::Gap(span) = *part {
            tree.after_gap = records.len() as u32;
            tree.has_lost_records |= gaps::report(scan, stream, span, records.last().copied());
        }
        let Some(record) = part.record() else { continue };
        let next = parts.get(index + 1).and_then(StreamPart::record);
        let node = tree.add(scan, records.len() as u32, &record, next.as_ref());
        check_head(scan, node, &record);
        records.push((record, node));
    }
    let budget = Budget::new("making the missing directories of a path", 0);
    budget.skip(tree.paths_cut);
    budget.report(scan);
    for (part, &(record, node)) in parts.iter().filter(|part| part.record().is_some()).zip(&records)
    {
        check_size(scan, node, &record, part, tree.has_duplicates);
    }
    records
}

fn set_to(value: u64) -> Fix {
    Fix::new(format!("set it to {value}"), [Action::Recompute])
}

/// Reports a type or path length that says otherwise than the record was found to be.
fn check_head(scan: &mut Scan, node: NodeId, record: &Record) {
    let stated = scan.device.bytes(Span::new(record.at, HEAD));
    let (code, length) = (head::KIND.get(&stated), head::PATH_LENGTH.get(&stated));
    if kind_of(code) != Some(record.kind) {
        let noun = if record.kind == Kind::Dir { "directory" } else { "file" };
        let message = format!("its type is {code}, but its record is that of a {noun}");
        let finding = Finding::new(Code::KindWrong, message).at(head::KIND.span(record.at));
        scan.report(finding.on(node).fix(set_to((record.kind == Kind::File).into())));
    }
    if length != record.path_length {
        let has = text::count(record.path_length, "byte");
        let message = format!("its path length is {length}, but the path has {has}");
        let finding = Finding::new(Code::FieldWrong, message).at(head::PATH_LENGTH.span(record.at));
        scan.report(finding.on(node).fix(set_to(record.path_length)));
    }
}

/// Where paths come twice, a stray copy of other records may be what ends a file early.
fn check_size(
    scan: &mut Scan,
    node: NodeId,
    record: &Record,
    part: &StreamPart,
    has_duplicates: bool,
) {
    let stated = tail::LENGTH.get(&scan.device.bytes(record.tail()));
    if stated == record.size {
        return;
    }
    let held = text::count(record.size, "byte");
    let finding = if let StreamPart::Cut(_) = part {
        scan.volume.mark_incomplete(node, stated - record.size, "the image ends inside it");
        let summary =
            format!("shorten the file, losing {}", text::count(stated - record.size, "byte"));
        let message = format!("its size is {stated}, but the image ends after {held} of it");
        Finding::new(Code::StreamBroken, message).fix(Fix::new(summary, [Action::Recompute]))
    } else {
        if matches!(part, StreamPart::Guessed(_)) || has_duplicates {
            let why = "no record follows where its size says, so its end is a guess";
            scan.volume.mark_guessed(node, stated.min(record.size), why);
        }
        let message = format!("its size is {stated}, but its record ends after {held}");
        Finding::new(Code::FieldWrong, message).fix(set_to(record.size))
    };
    scan.report(finding.on(node).at(tail::LENGTH.span(record.tail().start)));
}
