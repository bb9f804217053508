//! What a file or directory holds, as text where it is text.

use ratatui::text::Span;

use super::hex::letter;
use crate::model::{Kind, NodeId};
use crate::text;
use crate::ui::tui::document::Document;
use crate::ui::tui::popup::Paragraphs;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::Sheet;

const PREVIEW_BYTES: usize = 4096;
/// As much as can be wrapped anew for every frame.
const READER_BYTES: usize = 128 << 10;

fn start_of(document: &Document, node: NodeId, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let len = document.analysis.read(node, 0, &mut bytes);
    bytes.truncate(len);
    bytes
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = String> {
    bytes.split(|&byte| byte == b'\n').map(|line| {
        let cells = line.trim_ascii_end().split(|&byte| byte == b'\t').map(text::escape);
        cells.collect::<Vec<_>>().join("    ")
    })
}

/// The first `rows` of a node's content.
pub fn preview(sheet: &mut Sheet, document: &Document, node: NodeId, rows: usize) {
    let volume = document.volume();
    if volume[node].is_dir() {
        let children = document.children(node).iter().take(rows);
        for &child in children {
            sheet.line(super::entry::name(document, child));
        }
        return;
    }
    let sample = start_of(document, node, PREVIEW_BYTES);
    if text::is_text(&sample) {
        for line in lines(&sample).take(rows) {
            sheet.line(line);
        }
        return;
    }
    // Two digits, a space and a letter for each byte.
    let columns = (sheet.width / 4 / 2 * 2).clamp(2, 16);
    for row in sample.chunks(columns).take(rows) {
        let digits: String = row.iter().map(|byte| format!("{byte:02x} ")).collect();
        let letters: String = row.iter().copied().map(letter).collect();
        let digits = format!("{digits:0$}", columns * 3);
        sheet.line(vec![Span::styled(digits, theme::FAINT), Span::raw(letters)]);
    }
}

/// The start of a text file, for the reader.
pub fn paragraphs(document: &Document, node: NodeId) -> Option<Paragraphs> {
    let bytes = start_of(document, node, READER_BYTES);
    let sample = &bytes[..bytes.len().min(PREVIEW_BYTES)];
    if document.volume()[node].kind != Kind::File || !text::is_text(sample) {
        return None;
    }
    let mut paragraphs: Paragraphs = lines(&bytes).map(|line| (theme::PLAIN, line)).collect();
    let rest = document.len_of(Some(node)) - bytes.len() as u64;
    if rest > 0 {
        let remark = format!("and {} more; x extracts the whole file", text::size(rest));
        paragraphs.push((theme::HEADING, remark));
    }
    Some(paragraphs)
}
