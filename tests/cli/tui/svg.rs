//! Terminal screens as SVG.

use std::fmt::Write;

use vt100::{Cell, Color, Screen};

const CELL_WIDTH: u32 = 9;
const CELL_HEIGHT: u32 = 18;
const MARGIN: u32 = 12;

const BACKGROUND: &str = "#1b1e25";
const FOREGROUND: &str = "#d5d9e0";
/// Black to white. The bright colours are drawn as the same.
const COLOURS: [&str; 8] =
    [BACKGROUND, "#f0717a", "#98c379", "#e5c07b", "#61afef", "#c678dd", "#56b6c2", FOREGROUND];

/// The screens side by side, `across` to a row. All have the size of the first.
pub fn picture(screens: &[Screen], across: u32) -> String {
    let (rows, columns) = screens[0].size();
    let width = u32::from(columns.get()) * CELL_WIDTH + 2 * MARGIN;
    let height = u32::from(rows.get()) * CELL_HEIGHT + 2 * MARGIN;
    let down = (screens.len() as u32).div_ceil(across);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {} {}\" font-size=\"14.95\" \
         font-family=\"DejaVu Sans Mono, Menlo, Consolas, monospace\">\n",
        across * (width + MARGIN) - MARGIN,
        down * (height + MARGIN) - MARGIN,
    );
    for (index, screen) in (0..).zip(screens) {
        let (x, y) = (index % across * (width + MARGIN), index / across * (height + MARGIN));
        let _ = writeln!(svg, "<g transform=\"translate({} {})\">", x + MARGIN, y + MARGIN);
        let _ = writeln!(
            svg,
            "<rect x=\"-{MARGIN}\" y=\"-{MARGIN}\" width=\"{width}\" height=\"{height}\" rx=\"8\" fill=\"{}\"/>",
            BACKGROUND
        );
        svg += &cells(screen);
        svg += "</g>\n";
    }
    svg + "</svg>\n"
}

/// The part of the picture that shows what is on one screen.
pub fn cells(screen: &Screen) -> String {
    let ((rows, columns), mut svg) = (screen.size(), String::new());
    for row in 0..rows.get() {
        let cells: Vec<&Cell> =
            (0..columns.get()).filter_map(|column| screen.cell(row, column)).collect();
        let mut x = 0;
        for run in cells.chunk_by(|a, b| looks(a) == looks(b)) {
            draw_run(&mut svg, run, (x, u32::from(row) * CELL_HEIGHT));
            x += run.len() as u32 * CELL_WIDTH;
        }
    }
    svg
}

fn looks(cell: &Cell) -> (Color, [bool; 4]) {
    (cell.fgcolor(), [cell.bold(), cell.dim(), cell.underline(), cell.inverse()])
}

fn draw_run(svg: &mut String, run: &[&Cell], (x, y): (u32, u32)) {
    let (colour, [bold, dim, underline, inverse]) = looks(run[0]);
    let mut ink = match colour {
        Color::Idx(index @ ..16) => COLOURS[usize::from(index % 8)],
        _ => FOREGROUND,
    };
    let width = run.len() as u32 * CELL_WIDTH;
    if inverse || underline {
        let (y, height) = if inverse { (y, CELL_HEIGHT) } else { (y + CELL_HEIGHT - 1, 1) };
        let _ = writeln!(
            svg,
            "<rect shape-rendering=\"crispEdges\" x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" fill=\"{ink}\"/>"
        );
        ink = if inverse { BACKGROUND } else { ink };
    }
    let weight = if bold { " font-weight=\"bold\"" } else { "" };
    let opacity = if dim { " opacity=\".55\"" } else { "" };
    let mut shapes = String::new();
    let mut x = x;
    for piece in run.chunk_by(|a, b| is_letter(a) && is_letter(b) || a.contents() == b.contents()) {
        shapes += &shape(piece, x, y, ink);
        x += piece.len() as u32 * CELL_WIDTH;
    }
    if !shapes.is_empty() {
        let _ = writeln!(svg, "<g fill=\"{ink}\"{weight}{opacity}>{shapes}</g>");
    }
}

fn is_letter(cell: &Cell) -> bool {
    cell.is_wide_continuation() || cell.contents().starts_with(|c| !" ─│┃╭╮╰╯█".contains(c))
}

/// A word, pinned to its cells, or a row of like lines. Lines are drawn, so that they join in any font.
fn shape(piece: &[&Cell], x: u32, y: u32, ink: &str) -> String {
    let (width, middle) = (piece.len() as u32 * CELL_WIDTH, y + CELL_HEIGHT / 2);
    let (centre, bottom) = (x + CELL_WIDTH / 2, y + CELL_HEIGHT);
    let line = |path: String| format!("<path d=\"{path}\" fill=\"none\" stroke=\"{ink}\"/>");
    let corner = |from, to| line(format!("M{centre} {from}Q{centre} {middle} {to} {middle}"));
    let bars = |cell: u32| format!("M{} {y}V{bottom}", centre + cell * CELL_WIDTH);
    match piece[0].contents() {
        "" | " " => String::new(),
        "─" => line(format!("M{x} {middle}h{width}")),
        "│" => line((0..piece.len() as u32).map(bars).collect()),
        "┃" => format!("<path d=\"M{} {y}h3V{bottom}h-3\"/>", centre - 1),
        "█" => format!("<path d=\"M{x} {y}h{width}V{bottom}H{x}\"/>"),
        "╭" => corner(bottom, x + width),
        "╮" => corner(bottom, x),
        "╰" => corner(y, x + width),
        "╯" => corner(y, x),
        _ => {
            let text: String = piece.iter().map(|cell| cell.contents()).collect();
            let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
            format!("<text x=\"{x}\" y=\"{}\" textLength=\"{width}\">{text}</text>", y + 14)
        }
    }
}
