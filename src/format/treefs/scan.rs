//! Decoding and checking a treefs image.

use std::sync::Arc;

use super::describe::Treefs;
use super::framing::{Piece, Stream, first_used};
use super::layout::{HEAD, Record, head, kind_of, tail};
use super::tree::Tree;
use super::write::LONGEST_IMAGE;
use crate::check::Scan;
use crate::device::{Shared, Span};
use crate::error::{Error, Result};
use crate::format::{Analysis, Options};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId, Units, Volume};
use crate::text;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let (len, stream) = (device.len(), Stream::new(device.as_ref()));
    if len > LONGEST_IMAGE {
        return Err(Error::refused(format!(
            "treefs images of more than {} are not supported",
            text::size(LONGEST_IMAGE)
        )));
    }
    let mut pieces = stream.pieces();
    // A partition or device cannot end with the last record.
    let padding = pieces.pop_if(|last| {
        !options.can_grow && matches!(last, Piece::Gap(span) if device.is_zero(*span))
    });
    if matches!(pieces[..], [Piece::Gap(all)] if !device.is_zero(all) && !stream.is_cut_header(0)) {
        return Err(Error::unrecognised(
            "there is no treefs record anywhere in this image; check the format",
        ));
    }
    let used = if let Some(Piece::Gap(padding)) = padding { padding.start } else { len };
    let mut volume = Volume::new(
        "treefs",
        Units { noun: "byte", size: 1, range: Extent::new(0, used as u32), origin: 0 },
    );
    volume.add_region("records", Span::new(0, used));
    let mut scan = Scan::new(device.as_ref(), volume);
    let record_in = |piece: &Piece| match *piece {
        Piece::Record(record) | Piece::Cut(record) => Some(record),
        Piece::Gap(_) => None,
    };
    let (mut tree, mut records) = (Tree::default(), Vec::new());
    for (index, piece) in pieces.iter().enumerate() {
        match *piece {
            Piece::Gap(span) => {
                tree.after_gap = records.len() as u32;
                report_gap(&mut scan, &stream, span, records.last());
            }
            Piece::Record(record) | Piece::Cut(record) => {
                let next = pieces.get(index + 1).and_then(record_in);
                let node = tree.add(&mut scan, records.len() as u32, &record, next.as_ref());
                check_fields(&mut scan, node, &record, matches!(piece, Piece::Cut(_)));
                records.push((record, node));
            }
        }
    }
    scan.volume.facts = vec![("records", records.len().to_string())];
    let driver =
        Treefs { records: Arc::new(records), fixed_length: (!options.can_grow).then_some(len) };
    Ok(Analysis::new(device, scan, driver, options))
}

/// Reports the fields that say otherwise than the record was found to be.
fn check_fields(scan: &mut Scan, node: NodeId, record: &Record, is_cut: bool) {
    let stated = scan.device.bytes(Span::new(record.at, HEAD));
    let (code, length) = (head::KIND.get(&stated), head::PATH_LENGTH.get(&stated));
    let size = tail::LENGTH.get(&scan.device.bytes(record.tail()));
    if is_cut {
        scan.volume.mark_incomplete(node, size - record.size, "the image ends inside it");
    }
    let mut report = |code, span, message: String, fix| {
        scan.report(Finding::new(code, message).on(node).at(span).fix(fix))
    };
    let set_to = |value: u64| Fix::new(format!("set it to {value}"), [Action::Recompute]);
    if kind_of(code) != Some(record.kind) {
        let noun = if record.kind == Kind::Dir { "directory" } else { "file" };
        let message = format!("its type is {code}, but its record is that of a {noun}");
        report(
            Code::KindWrong,
            head::KIND.span(record.at),
            message,
            set_to((record.kind == Kind::File).into()),
        );
    }
    if length != record.path_length {
        let message = format!(
            "its path length is {length}, but the path has {}",
            text::count(record.path_length, "byte")
        );
        report(
            Code::FieldWrong,
            head::PATH_LENGTH.span(record.at),
            message,
            set_to(record.path_length),
        );
    }
    let (span, held) = (tail::LENGTH.span(record.tail().start), text::count(record.size, "byte"));
    if is_cut {
        let summary = format!("keep those, giving up {}", text::count(size - record.size, "byte"));
        let message = format!("its size is {size}, but the image ends after {held} of it");
        report(Code::StreamBroken, span, message, Fix::new(summary, [Action::Recompute]));
    } else if size != record.size {
        report(
            Code::FieldWrong,
            span,
            format!("its size is {size}, but its record ends after {held}"),
            set_to(record.size),
        );
    }
}

fn report_gap(scan: &mut Scan, stream: &Stream, gap: Span, before: Option<&(Record, NodeId)>) {
    let (bytes, is_last) = (text::count(gap.len, "byte"), gap.end() == scan.device.len());
    let data = Span::between(first_used(scan.device, gap), gap.end());
    let finding = if data.len > 0 && is_last && stream.is_cut_header(gap.start) {
        let path = text::escape(
            scan.device
                .bytes(Span::between(gap.start + HEAD, gap.end()))
                .split(|&byte| byte == 0)
                .next()
                .unwrap_or_default(),
        );
        let whose =
            if path.is_empty() { String::new() } else { format!(", which starts '{path}'") };
        Finding::new(Code::StreamBroken, format!("the image ends {bytes} into a record{whose}"))
            .fix(Fix::new("remove that piece; none of its content was saved", [Action::Recompute]))
    } else if data.len == 0 {
        let place = if is_last { "after the last record" } else { "where records should be" };
        Finding::new(Code::StreamBroken, format!("there are {bytes} of zeros {place}"))
            .fix(Fix::new("remove them", [Action::Recompute]))
    } else {
        let node = scan.found_file(&[Extent::new(data.start as u32, data.len as u32)], data.len);
        let summary = format!(
            "keep the {} of data as a file in the directory for found files",
            text::count(data.len, "byte")
        );
        let finding =
            Finding::new(Code::StreamBroken, format!("a stretch of {bytes} is not a record"));
        finding.fix(Fix::new(summary, [Action::Adopt { node, home: None }]))
    };
    // A hole does not stop at the start of a record.
    let ends_in_zeros = |(record, _): &&(Record, NodeId)| {
        record.size >= HEAD
            && data.start > gap.start
            && scan.device.is_zero(Span::new(gap.start - HEAD, HEAD))
    };
    let warning = before.filter(ends_in_zeros).map(|&(_, node)| {
        format!("; the zeros start inside {}, whose end may be lost", scan.volume.shown(node))
    });
    let message = finding.message.clone() + &warning.unwrap_or_default();
    scan.report(Finding { message, ..finding }.at(gap));
}
