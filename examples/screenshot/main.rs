//! Makes `docs/tui.svg` from the real program, run in a pseudo-terminal on an image of the corpus.

mod svg;
#[allow(dead_code)]
#[path = "../../tests/cli/tui/terminal.rs"]
mod terminal;

use std::error::Error;
use std::fs::File;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use portable_pty::CommandBuilder;
use terminal::Terminal;

/// Cargo builds no binaries for an example, so with this set the example is `dufs-inspect` itself.
const AS_INSPECTOR: &str = "DUFS_SCREENSHOT_INSPECTOR";
const IMAGE: &str = "corpus/dufs/overwrite-size-sum/image.gz";
/// The keys that lead to each screen, and a text that shows that it has come.
const SCREENS: [(&str, &str); 4] =
    [("g*/fjord8\r", "fjord8.txt ─"), ("4\r", "Whole image"), ("3", "Legend"), ("r", "Afterwards")];

fn main() -> Result<ExitCode, Box<dyn Error>> {
    if std::env::var_os(AS_INSPECTOR).is_some() {
        return Ok(dufs_tools::commands::inspect());
    }
    let (project, scratch) = (Path::new(env!("CARGO_MANIFEST_DIR")), tempfile::tempdir()?);
    let mut image = flate2::read::GzDecoder::new(File::open(project.join(IMAGE))?);
    std::io::copy(&mut image, &mut File::create(scratch.path().join("card.img"))?)?;

    let mut command = CommandBuilder::new(std::env::current_exe()?);
    command.arg("card.img");
    command.cwd(scratch.path());
    command.env(AS_INSPECTOR, "1");
    command.env("SOURCE_DATE_EPOCH", "1798761600");
    command.env_remove("NO_COLOR");
    let mut terminal = Terminal::start(command, 80, 24);
    terminal.sees("size runs");
    let screens = SCREENS.map(|(keys, text)| {
        terminal.send(keys).sees(text);
        while terminal.read(Duration::from_millis(300)) {}
        terminal.parser.screen().clone()
    });
    std::fs::write(project.join("docs/tui.svg"), svg::picture(&screens, 2, &svg::DARK))?;
    println!("Wrote docs/tui.svg");
    Ok(ExitCode::SUCCESS)
}
