//! The bytes that a fix changes, old beside new.

use ratatui::prelude::*;

use crate::text;
use crate::ui::tui::difference::Differences;
use crate::ui::tui::theme;
use crate::ui::tui::widgets::{self, Sheet};

pub fn list_differences(sheet: &mut Sheet, differences: &Differences) {
    if differences.rows.is_empty() {
        return sheet.text("This fix writes nothing by itself.", theme::FAINT);
    }
    let pad = sheet.column(differences.rows.iter().map(|row| row.what.as_str()));
    let mut last = None;
    for row in &differences.rows {
        let heading = (&row.structure, &row.owner);
        if last.replace(heading) != Some(heading) {
            let owner = Span::styled(
                format!("  {}", row.owner.as_deref().unwrap_or_default()),
                theme::FAINT,
            );
            sheet.line(vec![Span::styled(row.structure.clone(), theme::HEADING), owner]);
        }
        let [old, new] = row.values.clone().unwrap_or(row.bytes.clone());
        let mut line = Line::from(vec![
            Span::styled(format!("  {:#08x}  ", row.offset), theme::FAINT),
            Span::raw(pad(&row.what)),
            Span::styled(old, theme::BAD),
            Span::raw(" → "),
            Span::styled(new, theme::GOOD.bold()),
        ]);
        let bytes = format!("{} → {}", row.bytes[0], row.bytes[1]);
        let room = sheet.width.saturating_sub(line.width());
        if row.values.is_some() && widgets::width(&bytes) + 2 <= room {
            line.push_span(Span::styled(format!("{bytes:>room$}"), theme::FAINT));
        }
        sheet.line(line);
    }
    if differences.unlisted > 0 {
        sheet.text(&format!("and {} more", text::size(differences.unlisted)), theme::FAINT);
    }
}
