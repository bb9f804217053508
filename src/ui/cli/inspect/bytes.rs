//! `cat` and `hex`.

use std::io::{self, Write};
use std::path::Path;

use hexyl::{BorderStyle, PrinterBuilder};

use super::arguments::Arguments;
use super::open::{only_volume, open_image};
use super::output::{Done, Output, note};
use crate::device::{CHUNK, Span};
use crate::error::{Error, Result};
use crate::format::Analysis;
use crate::job::address::{self, Address};
use crate::job::export::{Content, Verdict, why_left_out};
use crate::job::image::{Image, OpenVolume};
use crate::model::{Condition, NodeId};
use crate::text;
use crate::ui::cli::{exit, stdout_has_colour};

pub fn cat(analysis: &Analysis, node: NodeId, out: &mut Output) -> Done {
    if analysis.volume[node].is_dir() {
        let path = analysis.volume.shown(node);
        return Err(Error::refused(format!("{path} is a directory; `ls` lists it")).into());
    }
    require_content(analysis, node)?;
    let (mut content, mut buffer) = (Content::whole(analysis, node), vec![0; CHUNK as usize / 4]);
    while let bytes @ [_, ..] = content.next_into(&mut buffer) {
        out.write_all(bytes)?;
    }
    warn_of_doubt(analysis, node, out)
}

fn require_content(analysis: &Analysis, node: NodeId) -> Result<()> {
    if let Some(why) = why_left_out(&analysis.volume[node]) {
        return Err(Error::refused(format!("{}: {why}", analysis.volume.shown(node))));
    }
    Ok(())
}

fn warn_of_doubt(analysis: &Analysis, node: NodeId, out: &mut Output) -> Done {
    out.flush()?;
    let Some(verdict) = Verdict::of(analysis, node) else { return Ok(exit::CLEAN) };
    if verdict.condition.is_doubtful() {
        note(verdict.sentence());
    }
    Ok(if verdict.condition == Condition::Incomplete { exit::ERRORS_LEFT } else { exit::CLEAN })
}

pub fn hex_of_file(
    analysis: &Analysis,
    node: NodeId,
    at: Option<&str>,
    length: Option<u64>,
    out: &mut Output,
) -> Done {
    require_content(analysis, node)?;
    let start = at.map_or(Ok(0), text::parse_size).map_err(Error::refused)?;
    let wanted = Span::new(start, length.unwrap_or(u64::MAX));
    let present = within(wanted, analysis.volume.readable_len(node), &analysis.volume.shown(node))?;
    dump(Content::of_node(analysis, node, present), present, out)?;
    warn_of_doubt(analysis, node, out)
}

pub fn hex_of_image(
    arguments: &Arguments,
    path: &Path,
    at: Option<&str>,
    length: Option<u64>,
    out: &mut Output,
) -> Done {
    let image = open_image(arguments, path)?;
    let place = place_of(arguments, &image, at)?;
    let wanted = Span::new(place.start, length.unwrap_or(place.len));
    let present = within(wanted, image.device.len(), "the image")?;
    dump(Content::of_device(image.device.as_ref(), present), present, out)?;
    out.flush()?;
    let unreadable = image.device.unreadable();
    let gaps: Vec<Span> = unreadable.iter().filter_map(|gap| gap.intersection(present)).collect();
    for gap in &gaps {
        let bytes = text::count(gap.len, "byte");
        note(format!(
            "{bytes} at offset {:#x} could not be read, and are shown as zeros",
            gap.start
        ));
    }
    Ok(if gaps.is_empty() { exit::CLEAN } else { exit::ERRORS_LEFT })
}

/// A plain offset needs no volume, so that a file of any format can be dumped.
fn place_of(arguments: &Arguments, image: &Image, at: Option<&str>) -> Result<Span> {
    let selection = arguments.selection();
    let Some(at) = at else {
        return Ok(match selection.partition {
            Some(_) => image.find_volumes(&selection)?.only()?.span,
            None => Span::between(selection.offset.unwrap_or(0), u64::MAX),
        });
    };
    if let Some(offset) = address::image_offset(at) {
        return Ok(Span::between(offset, u64::MAX));
    }
    let OpenVolume { analysis, start, .. } = only_volume(arguments, image)?;
    let span = match address::parse(&analysis, start, at)? {
        Address::Offset(unit) => Span::new(unit, analysis.volume.units.bytes(1)),
        Address::Node(node) => address::span_of(&analysis, node)?,
    };
    Ok(span.shifted(start))
}

fn within(wanted: Span, len: u64, whole: &str) -> Result<Span> {
    if wanted.start >= len.max(1) {
        return Err(Error::not_found(format!(
            "offset {} is past the end of {whole}, which has {}",
            wanted.start,
            text::count(len, "byte")
        )));
    }
    Ok(Span::between(wanted.start, wanted.end().min(len)))
}

fn dump(content: Content, span: Span, out: &mut Output) -> io::Result<()> {
    // An offset of more than eight digits would break the border.
    let border = if span.end() >> 32 == 0 { BorderStyle::Unicode } else { BorderStyle::None };
    let builder = PrinterBuilder::new(out).show_color(stdout_has_colour());
    builder.with_border_style(border).build().display_offset(span.start).print_all(content)
}
