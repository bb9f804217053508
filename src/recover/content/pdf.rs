//! PDF: objects and cross-reference sections, up to the last `%%EOF`.
//!
//! A file that was updated in place, or linearised, has several such ends, each followed by more
//! objects. The walk goes on for as long as that is so.

use memchr::memmem;

use super::blank::reject_blank_sectors;
use super::date::parse_date;
use super::inflate::{Wrapping, inflate};
use super::jpeg;
use super::reader::{BadByte, Checked, FileReader, require};
use super::verdict::{Coverage, Verdict};
use crate::device::Span;

/// Outside its stream, no real object is longer: the largest are arrays of page references.
const LONGEST_OBJECT: u64 = 4 << 20;
/// Enough for `N G obj`, or a keyword and its number.
const TOKEN: u64 = 40;

#[derive(Default)]
struct PdfWalk {
    /// The end of the last section that was whole.
    end: Option<u64>,
    /// The first stream that did not inflate. That is normal if the file is encrypted.
    bad_stream: Option<BadByte>,
    is_encrypted: bool,
}

pub fn validate(reader: &mut FileReader) -> Checked<Verdict> {
    let mut walk = PdfWalk::default();
    let outcome = walk.sections(reader);
    if let Some(fault) = walk.bad_stream
        && !walk.is_encrypted
    {
        return Err(fault);
    }
    let coverage = if walk.is_encrypted { Coverage::Bounds } else { Coverage::Framing };
    outcome.map(|len| Verdict::Whole { len, coverage })
}

impl PdfWalk {
    fn sections(&mut self, reader: &mut FileReader) -> Checked<u64> {
        let mut at = 0;
        loop {
            at = skip_space(reader, at);
            if self.bad_stream.is_none() {
                reader.good = at;
            }
            let token = reader.up_to(at, TOKEN).to_vec();
            if token.starts_with(b"%") {
                at = end_of_line(reader, at);
                continue;
            }
            let end = self.end.take();
            at = if is_object(&token) {
                self.object(reader, at)?
            } else if token.starts_with(b"xref") {
                let end = reader.search(at, at, b"startxref")?;
                self.plain_part(reader, Span::between(at, end))?;
                vouch_for_table(reader, Span::between(at, end));
                end
            } else if token.starts_with(b"startxref") {
                *self.end.insert(end_of_section(reader, at)?)
            } else {
                let is_cut_off = (token.len() as u64) < TOKEN;
                return end.ok_or(BadByte(if is_cut_off { reader.len() } else { at + 1 }));
            };
        }
    }

    /// Reads a dictionary or a table. No sector of one is blank.
    fn plain_part(&mut self, reader: &mut FileReader, span: Span) -> Checked<()> {
        reader.stream(span, |at, bytes| {
            self.is_encrypted |= memmem::find(bytes, b"/Encrypt").is_some();
            reject_blank_sectors(at, bytes)
        })
    }

    /// Returns where the object at `at` ends.
    fn object(&mut self, reader: &mut FileReader, at: u64) -> Checked<u64> {
        let (keyword, has_stream) = end_of_dictionary(reader, at)?;
        self.plain_part(reader, Span::between(at, keyword))?;
        let dictionary = reader.bytes(at, keyword - at)?.to_vec();
        if reader.date.is_none() {
            let text = value_of(&dictionary, b"/CreationDate").and_then(|text| text.get(..18));
            reader.date = text.and_then(parse_date);
        }
        reader.vouch_at(at);
        reader.vouch_at(keyword);
        if !has_stream {
            return Ok(keyword + b"endobj".len() as u64);
        }
        let start = end_of_line(reader, keyword);
        let filter = value_of(&dictionary, b"/Filter").unwrap_or_default();
        let filter = filter.strip_prefix(b"[").unwrap_or(filter).trim_ascii_start();
        let stated = value_of(&dictionary, b"/Length").and_then(direct_number);
        let mut data_end = start.saturating_add(stated.unwrap_or(0));
        if filter.starts_with(b"/FlateDecode") && stated != Some(0) && self.bad_stream.is_none() {
            match inflate(reader, start, Wrapping::Zlib) {
                Ok((end, _)) => data_end = data_end.max(end),
                Err(fault) => self.bad_stream = Some(fault),
            }
        }
        // Some writers count the line's end into the length, and some do not.
        let mark = match stated {
            Some(_) => reader.find(Span::new(data_end - 2, TOKEN), b"endstream")?,
            None => reader.search(data_end, data_end - 2, b"endstream")?,
        };
        reader.vouch_at(mark);
        // An encrypted picture has no signature. A destroyed one has none either, so nothing
        // vouches for it.
        if filter.starts_with(b"/DCTDecode") && reader.has(start, jpeg::SIGNATURE) {
            jpeg::check_embedded(reader, Span::between(start, mark));
        }
        Ok(reader.find(Span::new(mark, TOKEN), b"endobj")? + b"endobj".len() as u64)
    }
}

/// The entries of a cross-reference table are lines such as `0000012345 00000 n`.
fn vouch_for_table(reader: &mut FileReader, mut table: Span) {
    while let Ok(entry) = reader.find(table, b" 00000 n") {
        reader.vouch_at(entry);
        table = Span::between(entry + 1, table.end());
    }
}

/// Where the first `endobj` or `stream` after `start` is, and whether it is the latter.
fn end_of_dictionary(reader: &mut FileReader, start: u64) -> Checked<(u64, bool)> {
    let mut len = 256;
    loop {
        let text = reader.up_to(start, len);
        let end = memmem::find(text, b"endobj");
        let text = &text[..end.unwrap_or(text.len())];
        let is_keyword = |&index: &usize| text[..index].trim_ascii_end().ends_with(b">>");
        let stream = memmem::find_iter(text, b"stream").find(is_keyword);
        if let Some(index) = stream.or(end) {
            return Ok((start + index as u64, stream.is_some()));
        }
        reject_blank_sectors(start, text)?;
        let end = start + text.len() as u64;
        require(end == start + len, end)?;
        reader.within_limit(len < LONGEST_OBJECT, end)?;
        len *= 4;
    }
}

/// Checks `startxref N %%EOF`, and returns where its last line ends.
fn end_of_section(reader: &mut FileReader, at: u64) -> Checked<u64> {
    let number = reader.up_to(at + b"startxref".len() as u64, TOKEN);
    let (table, _) = leading_number(number).ok_or(BadByte(at + TOKEN))?;
    let end = reader.find(Span::new(at, TOKEN), b"%%EOF")? + b"%%EOF".len() as u64;
    // The first section of a linearised file says 0.
    if table != 0 {
        let token = reader.up_to(table, TOKEN).trim_ascii_start();
        require(token.starts_with(b"xref") || is_object(token), end)?;
    }
    let end = end + line_break(reader, end);
    reader.vouch(Span::between(at, end));
    Ok(end)
}

fn line_break(reader: &mut FileReader, at: u64) -> u64 {
    match reader.up_to(at, 2) {
        [b'\r', b'\n'] => 2,
        [b'\r' | b'\n', ..] => 1,
        _ => 0,
    }
}

fn end_of_line(reader: &mut FileReader, mut at: u64) -> u64 {
    let limit = at + LONGEST_OBJECT;
    while at < limit && reader.byte(at).is_ok_and(|byte| !b"\r\n".contains(&byte)) {
        at += 1;
    }
    at + line_break(reader, at)
}

fn skip_space(reader: &mut FileReader, mut at: u64) -> u64 {
    let limit = at + LONGEST_OBJECT;
    while at < limit && reader.byte(at).is_ok_and(|byte| byte.is_ascii_whitespace()) {
        at += 1;
    }
    at
}

/// The number at the start of `text`, and what follows it.
fn leading_number(text: &[u8]) -> Option<(u64, &[u8])> {
    let text = text.trim_ascii_start();
    let (digits, rest) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    Some((str::from_utf8(digits).ok()?.parse().ok()?, rest.trim_ascii_start()))
}

/// A number that is not the start of a reference, such as `12 0 R`.
fn direct_number(text: &[u8]) -> Option<u64> {
    let (number, rest) = leading_number(text)?;
    leading_number(rest).is_none().then_some(number)
}

fn is_object(token: &[u8]) -> bool {
    let generation = leading_number(token).and_then(|(_, rest)| leading_number(rest));
    generation.is_some_and(|(_, rest)| rest.starts_with(b"obj"))
}

/// What follows `key` in a dictionary. `/Length1` is another key than `/Length`.
fn value_of<'a>(dictionary: &'a [u8], key: &[u8]) -> Option<&'a [u8]> {
    let mut values = memmem::find_iter(dictionary, key).map(|at| &dictionary[at + key.len()..]);
    let value = values.find(|rest| rest.first().is_some_and(|byte| !byte.is_ascii_alphanumeric()));
    value.map(<[u8]>::trim_ascii_start)
}
