//! Styles. They use the terminal's own palette and background, and never rely on colour alone.

use ratatui::buffer::Buffer;
use ratatui::style::{Color, Style};
use ratatui::text::Span;

use crate::model::{Condition, Severity, Usage};
use crate::ui::report::cost_of_fix;

pub const PLAIN: Style = Style::new();
pub const FAINT: Style = Style::new().dim();
pub const STRONG: Style = Style::new().bold();
pub const ACCENT: Style = Style::new().fg(Color::Cyan);
pub const HEADING: Style = ACCENT.bold();
pub const SELECTED: Style = Style::new().fg(Color::Reset).not_dim().reversed();
pub const DIRECTORY: Style = Style::new().fg(Color::LightBlue).bold();
pub const GOOD: Style = Style::new().fg(Color::Green);
pub const BAD: Style = Style::new().fg(Color::Red);
pub const CAUTION: Style = Style::new().fg(Color::Yellow);
pub const SPECIAL: Style = Style::new().fg(Color::Magenta);
/// What differs from the previous state. `~` stands beside it.
pub const CHANGED: Style = CAUTION.bold();

/// Neighbouring fields take these in turn. Red is kept for damage, and yellow is lost on white.
pub fn field(index: usize) -> Style {
    const TURNS: [Color; 4] = [Color::Cyan, Color::Magenta, Color::Green, Color::LightBlue];
    Style::new().fg(TURNS[index % TURNS.len()])
}

pub fn severity(severity: Severity) -> Span<'static> {
    match severity {
        Severity::Error => Span::styled("✗", BAD.bold()),
        Severity::Warning => Span::styled("!", CAUTION.bold()),
        Severity::Note => Span::styled("i", ACCENT),
    }
}

pub fn condition(condition: Condition) -> Span<'static> {
    match condition {
        Condition::Sound => Span::raw(" "),
        Condition::Restored => Span::styled("+", GOOD.bold()),
        Condition::Nameless => Span::styled("?", SPECIAL.bold()),
        Condition::Guessed => Span::styled("≈", CAUTION.bold()),
        Condition::Incomplete => Span::styled("½", BAD.bold()),
    }
}

/// The glyph and the word: "≈ guessed".
pub fn named_condition(named: Condition) -> Span<'static> {
    let glyph = condition(named);
    Span::styled(format!("{} {}", glyph.content, named.label(false)), glyph.style)
}

pub fn cost(is_lossy: bool, is_guessed: bool) -> Span<'static> {
    match cost_of_fix(is_lossy, is_guessed) {
        Some(cost) => Span::styled(cost, if is_lossy { BAD } else { CAUTION }.bold()),
        None => Span::styled("safe", GOOD),
    }
}

pub fn usage(usage: Usage) -> (&'static str, Style) {
    match usage {
        Usage::Free => ("·", FAINT),
        Usage::Metadata => ("≡", SPECIAL),
        Usage::Directory => ("◆", DIRECTORY),
        Usage::File => ("■", GOOD),
        Usage::Fragmented => ("▲", CAUTION),
        Usage::Lost => ("?", BAD.bold()),
        Usage::CrossLinked => ("X", BAD.bold()),
        Usage::Bad => ("#", BAD),
    }
}

/// For `NO_COLOR`. Bold, underline and reverse stay, so the selection can still be seen.
pub fn remove_colour(buffer: &mut Buffer) {
    for cell in &mut buffer.content {
        cell.set_fg(Color::Reset).set_bg(Color::Reset);
    }
}
