//! `cat` and `hex`.

use std::io::{self, Write};
use std::path::Path;

use hexyl::{BorderStyle, PrinterBuilder};

use super::arguments::InspectArguments;
use super::open::{only_volume, open_image, volume_at};
use super::output::Output;
use crate::device::{CHUNK, Span};
use crate::error::{Error, Result};
use crate::format::{self, Analysis};
use crate::job::address::{self, AddressedBytes};
use crate::job::export::{ContentStream, FileCondition, why_left_out};
use crate::job::image::{Image, OpenVolume};
use crate::model::{Condition, NodeId};
use crate::text;
use crate::ui::cli::{Done, exit, note, stdout_has_colour};

pub fn cat(analysis: &Analysis, node: NodeId, out: &mut Output) -> Done {
    if analysis.volume[node].is_dir() {
        let path = analysis.volume.shown(node);
        return Err(Error::refused(format!("{path} is a directory; `ls` lists it")).into());
    }
    require_content(analysis, node)?;
    let (mut content, mut buffer) =
        (ContentStream::whole(analysis, node), vec![0; CHUNK as usize / 4]);
    while let bytes @ [_, ..] = content.next_into(&mut buffer)? {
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
    let Some(verdict) = FileCondition::of(analysis, node) else { return Ok(exit::CLEAN) };
    if verdict.condition.is_doubtful() {
        note(verdict.sentence());
        analysis.device.why_unreadable().inspect(|why| note(why));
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
    dump(ContentStream::of_node(analysis, node, present), present, out)?;
    let places = analysis.volume.locate(node, present).into_iter();
    if places.filter_map(|(at, len)| Some(Span::new(at?, len))).any(|at| is_in_log(analysis, at)) {
        out.flush()?;
        note("this is the file as it will be after the log is replayed");
    }
    warn_of_doubt(analysis, node, out)
}

pub fn hex_of_image(
    arguments: &InspectArguments,
    path: &Path,
    at: Option<&str>,
    length: Option<u64>,
    out: &mut Output,
) -> Done {
    let image = open_image(arguments, path)?;
    let place = place_of(arguments, &image, at)?;
    let wanted = Span::new(place.start, length.unwrap_or(place.len));
    let present = within(wanted, image.device.len(), "the image")?;
    dump(ContentStream::of_device(image.device.as_ref(), present), present, out)?;
    out.flush()?;
    if is_changed_by_log(arguments, &image, present) {
        note(
            "these are the bytes that are in the image now. The log holds newer ones for some of \
             them, which `whois`, `cat` and the browser show",
        );
    }
    warn_of_unreadable(&image, present)
}

pub fn warn_of_unreadable(image: &Image, present: Span) -> Done {
    let unreadable = image.device.unreadable();
    let gaps: Vec<Span> = unreadable.iter().filter_map(|gap| gap.intersection(present)).collect();
    for gap in &gaps {
        let bytes = text::count(gap.len, "byte");
        note(format!(
            "{bytes} at offset {:#x} could not be read, and are shown as zeros",
            gap.start
        ));
    }
    image.device.why_unreadable().inspect(|why| note(why));
    Ok(if gaps.is_empty() { exit::CLEAN } else { exit::ERRORS_LEFT })
}

fn is_in_log(analysis: &Analysis, span: Span) -> bool {
    let mut homes = analysis.driver.replayed().iter().map(|&(from, to)| Span::new(to, from.len));
    homes.any(|home| home.intersection(span).is_some())
}

/// Whether a volume has a committed log with new bytes for some of `span`.
fn is_changed_by_log(arguments: &InspectArguments, image: &Image, span: Span) -> bool {
    let Ok(disk_layout) = image.find_volumes(&arguments.selection()) else { return false };
    disk_layout.locations.iter().any(|location| {
        let Some(part) = location.span.intersection(span) else { return false };
        let inside = Span::new(part.start - location.span.start, part.len);
        format::may_have_log(location.window(&image.device).as_ref())
            && volume_at(arguments, image, location).is_ok_and(|it| is_in_log(&it.analysis, inside))
    })
}

/// A plain offset needs no volume, so that a file of any format can be dumped.
fn place_of(arguments: &InspectArguments, image: &Image, at: Option<&str>) -> Result<Span> {
    let selection = arguments.selection();
    let Some(at) = at else {
        return Ok(match selection.partition {
            Some(_) => image.find_volumes(&selection)?.only()?.span,
            None => Span::between(selection.offset.unwrap_or(0), u64::MAX),
        });
    };
    if let Some(sector) = address::sector(at) {
        return Ok(sector);
    }
    if let Some(offset) = address::image_offset(at) {
        return Ok(Span::between(offset, u64::MAX));
    }
    let OpenVolume { analysis, start, .. } = only_volume(arguments, image)?;
    let AddressedBytes { span, remark } = address::locate(&analysis, start, at)?;
    if let Some(remark) = remark {
        note(remark);
    }
    Ok(span.shifted(start))
}

pub fn within(wanted: Span, len: u64, whole: &str) -> Result<Span> {
    if wanted.start >= len.max(1) {
        return Err(Error::not_found(format!(
            "offset {} is past the end of {whole}, which has {}",
            wanted.start,
            text::count(len, "byte")
        )));
    }
    Ok(Span::between(wanted.start, wanted.end().min(len)))
}

fn dump(content: ContentStream, span: Span, out: &mut Output) -> io::Result<()> {
    // An offset of more than eight digits would break the border.
    let border = if span.end() >> 32 == 0 { BorderStyle::Unicode } else { BorderStyle::None };
    let builder = PrinterBuilder::new(out).show_color(stdout_has_colour());
    builder.with_border_style(border).build().display_offset(span.start).print_all(content)
}
