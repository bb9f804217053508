//! Text measured in terminal cells.

use ratatui::text::{Line, Span};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub fn width(text: &str) -> usize {
    text.width()
}

/// How many bytes of `chars` fit in `cells`.
fn bytes_within(chars: impl Iterator<Item = char>, cells: usize) -> usize {
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used <= cells
    };
    chars.take_while(fits).map(char::len_utf8).sum()
}

fn cut(text: &str, cells: usize) -> String {
    let Some(room) = cells.checked_sub(1) else { return String::new() };
    format!("{}…", &text[..bytes_within(text.chars(), room)])
}

/// The start of `text`, in at most `cells`.
pub fn fit(text: &str, cells: usize) -> String {
    if width(text) <= cells { text.into() } else { cut(text, cells) }
}

/// The end of `text`, in at most `cells`: for paths.
pub fn fit_end(text: &str, cells: usize) -> String {
    if width(text) <= cells {
        return text.into();
    }
    match cells.checked_sub(1) {
        Some(room) => format!("…{}", &text[text.len() - bytes_within(text.chars().rev(), room)..]),
        None => String::new(),
    }
}

pub fn fit_line(mut line: Line, cells: usize) -> Line {
    if line.width() <= cells {
        return line;
    }
    let mut room = cells;
    for span in std::mem::take(&mut line.spans) {
        if span.width() >= room {
            line.spans.push(Span::styled(cut(&span.content, room), span.style));
            break;
        }
        room -= span.width();
        line.spans.push(span);
    }
    line
}

/// Breaks `text` into rows of at most `cells`, at a space or a slash where it can.
pub fn wrap(text: &str, cells: usize) -> Vec<&str> {
    let mut rows = Vec::new();
    let mut rest = text;
    loop {
        let end = bytes_within(rest.chars(), cells.max(2)).max(rest.ceil_char_boundary(1));
        if end == rest.len() {
            rows.push(rest);
            return rows;
        }
        let space = if rest[end..].starts_with(' ') { Some(end) } else { rest[..end].rfind(' ') };
        let slash = || Some(rest[..end].rfind('/').filter(|&at| at > 0)? + 1);
        let (row, after) = rest.split_at(space.filter(|&at| at > 0).or_else(slash).unwrap_or(end));
        rows.push(row);
        rest = after.trim_start_matches(' ');
    }
}

/// Never "0%" for something, nor "100%" for less than all.
pub fn percent(part: u64, whole: u64) -> String {
    match u128::from(part) * 100 / u128::from(whole.max(1)) {
        0 if part > 0 => "<1%".into(),
        share => format!("{share}%"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_count_as_two_cells() {
        assert_eq!(fit("日本語.txt", 6), "日本…");
        assert_eq!(fit_end("/a/日本語", 6), "…本語");
        assert_eq!(fit("abc", 3), "abc");
        assert_eq!(fit("abc", 0), "");
        assert_eq!(wrap("日本語", 5), ["日本", "語"]);
    }

    #[test]
    fn rows_break_at_spaces_and_inside_words_that_are_too_long() {
        assert_eq!(wrap("one two three", 7), ["one two", "three"]);
        assert_eq!(wrap("a /very/long/path", 8), ["a", "/very/", "long/", "path"]);
        assert_eq!(wrap("/unbroken", 5), ["/unbr", "oken"]);
        assert_eq!(wrap("", 0), [""]);
    }
}
