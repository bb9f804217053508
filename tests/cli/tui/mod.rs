//! `dufs-inspect IMAGE` in a real pseudo-terminal.

mod svg;
pub mod terminal;

use std::fs::File;
use std::process::Command;
use std::time::Duration;

use portable_pty::CommandBuilder;
use terminal::Terminal;
use vt100::{Color, MouseProtocolMode};

use crate::common::{Scratch, noise};

const ENTER: &str = "\r";
const ESCAPE: &str = "\x1b";
const BACKSPACE: &str = "\x7f";
const DOWN: &str = "\x1b[B";

/// A directory with a case of the corpus as `card.img`.
fn with(case: &str) -> Scratch {
    let scratch = Scratch::new();
    let packed = format!("{}/corpus/{case}/image.gz", env!("CARGO_MANIFEST_DIR"));
    let mut image = flate2::read::GzDecoder::new(File::open(packed).unwrap());
    std::io::copy(&mut image, &mut File::create(scratch.path("card.img")).unwrap()).unwrap();
    scratch
}

fn command(scratch: &Scratch, arguments: &[&str]) -> CommandBuilder {
    let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_dufs-inspect"));
    command.args(arguments);
    command.cwd(scratch.path(""));
    command.env_remove("NO_COLOR");
    command
}

fn inspect(scratch: &Scratch) -> Terminal {
    let mut terminal = Terminal::start(command(scratch, &["card.img"]), 80, 24);
    terminal.sees("size runs");
    terminal
}

fn cat(scratch: &Scratch, path: &str) -> Vec<u8> {
    scratch.run(&format!("dufs-inspect cat card.img {path}")).exits(0).stdout
}

#[track_caller]
fn assert_ends_restored(terminal: &mut Terminal, status: u32) {
    assert_eq!(terminal.end(), status);
    let screen = terminal.parser.screen();
    assert!(!screen.alternate_screen() && !screen.hide_cursor() && !screen.bracketed_paste());
    assert_eq!(screen.mouse_protocol_mode(), MouseProtocolMode::None);
    let modes = format!("{:?}", terminal.master.get_termios().unwrap().local_flags);
    assert!(modes.contains("ICANON"), "still in raw mode: {modes}");
}

#[test]
fn browse() {
    let scratch = with("dufs/dir-growth-cross-link");
    let original = scratch.read("card.img");
    let mut terminal = inspect(&scratch);
    terminal.send(ENTER).send(DOWN).sees("─ /crowded/amber19.bin ─");
    terminal.send("e]]]").send(ENTER).sees("─ content in cluster 37 ─");
    terminal.send(BACKSPACE).sees("─ record 20 ─");
    terminal.send("\t").sees("Legend").send("\t").sees("chain-cross-linked");
    terminal.send("5").sees("geometry").send("?").sees("─ Keys ─").send(ESCAPE).sees("geometry");
    // A click on the first tab.
    terminal.send("\x1b[<0;4;1M\x1b[<0;4;1m").sees("size runs");
    terminal.send("/olive7\r").sees("─ /olive7.bin ─").send("xout\r").sees("Extracted 1 file");
    assert_ends_restored(terminal.send("q"), 0);
    assert_eq!(scratch.read("out/olive7.bin"), cat(&scratch, "/olive7.bin"));
    assert!(scratch.read("card.img") == original);
}

#[test]
fn repair_and_then_undo_in_a_later_run() {
    let scratch = with("dufs/rmdir-orphans");
    let original = scratch.read("card.img");
    let mut terminal = inspect(&scratch);
    terminal.send("r").sees("Repair plan").send(ENTER).sees("PREVIEW").sees("lost+found/");
    terminal.send("w").sees("No data is lost");
    assert!(scratch.read("card.img") == original);
    terminal.send("y").sees("Repaired").sees("✓ clean");
    assert_ends_restored(terminal.send("q"), 0);
    scratch.run("dufs-fsck card.img").exits(0);

    let mut terminal = inspect(&scratch);
    terminal.send("u").sees("Undo the last repair").send("y").sees("Undone").sees("<orphans>");
    assert_ends_restored(terminal.send("q"), 0);
    assert!(scratch.read("card.img") == original);
}

#[test]
fn a_deleted_file_is_found_and_extracted() {
    let scratch = Scratch::new();
    scratch.write("tree/my letter.txt", "Dear reader\n");
    scratch.run("dufs-edit create card.img --format fat12 --size 256K --from tree").exits(0);
    let mut remove = scratch.command("dufs-edit rm card.img");
    assert!(remove.arg("/my letter.txt").status().unwrap().success());
    let mut terminal = inspect(&scratch);
    terminal.sees("†").sees("Deleted.").sees("Dear reader").send("x\r").sees("Extracted 1 file");
    // The first q closes the notice of the guess.
    assert_ends_restored(terminal.sees("guessed /my letter.txt").send("qq"), 0);
    assert_eq!(scratch.read("my letter.txt"), b"Dear reader\n");
}

#[test]
fn what_the_volume_has_no_room_for_is_saved_to_the_host() {
    let (scratch, content) = (Scratch::new(), noise(5, 160 << 10));
    scratch.write("tree/A.BIN", &content);
    scratch.run("dufs-edit create card.img --format fat12 --size 256K --from tree").exits(0);
    // A second entry for the same clusters, which are too many to be copied.
    let entry = scratch.field_offset("card.img", "/A.BIN", "short name");
    scratch.patch("card.img", entry + 32, &scratch.read("card.img")[entry as usize..][..32]);
    scratch.patch("card.img", entry + 32, b"B");
    let mut terminal = inspect(&scratch);
    terminal.send("r").sees("no space").send("w").sees("Write the repair");
    terminal.send("y").sees("card-salvage").send(ENTER).sees("Repaired").sees("card-salvage");
    assert_ends_restored(terminal.sees("Esc close").send("qq"), 0);
    assert!(scratch.read("card-salvage/B.BIN") == content && cat(&scratch, "/A.BIN") == content);
}

#[test]
fn defragment() {
    let scratch = with("dufs/clean-fragmented");
    let content = cat(&scratch, "/kelp160.log");
    scratch.run("dufs-fsck --dffs card.img").exits(4);
    let mut terminal = inspect(&scratch);
    terminal.send("d").sees("─ After ─").send("w").sees("cannot be undone");
    terminal.send("y").sees("Defragmented");
    assert_ends_restored(terminal.send("q"), 0);
    scratch.run("dufs-fsck --dffs card.img").exits(0);
    assert_eq!(cat(&scratch, "/kelp160.log"), content);
}

#[test]
fn the_screen_follows_the_window() {
    let scratch = with("dufs/clean-fragmented");
    let mut terminal = inspect(&scratch);
    for (cols, rows, text) in [(30, 5, "too small"), (160, 50, "x extract")] {
        let (size, rows, cols) = terminal::size(cols, rows);
        terminal.parser.screen_mut().set_size(rows, cols);
        terminal.master.resize(size).unwrap();
        terminal.sees(text);
    }
    terminal.until("the last row", |screen| {
        screen.cell(49, 158).is_some_and(|cell| cell.contents() == "t")
    });
    assert_ends_restored(terminal.send("\x03"), 0);
}

#[test]
fn at_and_no_color_are_honoured() {
    let scratch = with("dufs/dir-growth-cross-link");
    let mut command = command(&scratch, &["card.img", "--at", "record 20"]);
    command.env("NO_COLOR", "1");
    let mut terminal = Terminal::start(command, 80, 24);
    let screen = terminal.sees("─ /crowded/amber19.bin ─").sees("x extract").parser.screen();
    let cells = || (0..24 * 80).filter_map(|n| screen.cell(n / 80, n % 80));
    assert!(cells().all(|cell| cell.fgcolor() == Color::Default));
    let selected: String =
        cells().filter(|cell| cell.inverse()).map(|cell| cell.contents()).collect();
    assert!(selected.contains("amber19.bin"), "{selected}");
}

#[test]
fn a_signal_restores_the_terminal() {
    let scratch = with("dufs/clean-empty");
    for signal in ["TERM", "INT", "HUP"] {
        let mut terminal = inspect(&scratch);
        let kill = format!("kill -s {signal} {}", terminal.child.process_id().unwrap());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert_ends_restored(&mut terminal, 32);
    }
}

#[test]
fn an_image_that_cannot_be_opened_is_reported_on_the_restored_screen() {
    let scratch = with("dufs/clean-empty");
    let mut terminal = Terminal::start(command(&scratch, &["missing.img"]), 80, 24);
    assert_ends_restored(&mut terminal, 8);
    terminal.sees("cannot open missing.img");
}

#[test]
fn the_views_follow_a_change_by_another_program() {
    let scratch = with("dufs/clean-fragmented");
    let mut terminal = inspect(&scratch);
    scratch.write("letter", "Dear reader\n");
    scratch.run("dufs-edit put card.img letter /a-letter").exits(0);
    terminal.sees("a-letter ~added").send("m").sees("Dear reader");
    assert_ends_restored(terminal.send("q"), 0);
}

#[test]
fn two_images_open_as_a_timeline() {
    let scratch = with("dufs/clean-fragmented");
    scratch.write("old.img", scratch.read("card.img"));
    scratch.run("dufs-edit mkdir card.img /fresh").exits(0);
    let mut terminal = Terminal::start(command(&scratch, &["old.img", "card.img"]), 80, 24);
    terminal.sees("the new image").send("1").sees("fresh/ ~added").send(",").sees("the old image");
    assert_ends_restored(terminal.send("q"), 0);
    scratch.run("dufs-inspect old.img card.img").exits(16).says("diff OLD NEW");
}

#[test]
fn the_picture_in_the_manual_is_up_to_date() {
    let scratch = with("fat/both-fats-sector-noise");
    let steps = [("a", "1 of 12"), ("e", "Whole image"), ("3", "Legend"), ("r", "Afterwards")];
    compare_picture("tui.svg", command(&scratch, &["card.img"]), "size runs", steps);
}

#[test]
fn the_picture_of_the_timeline_is_up_to_date() {
    let [image, log] = ["before.img", "writes.log.gz"]
        .map(|name| format!("{}/examples/crash/{name}", env!("CARGO_MANIFEST_DIR")));
    let scratch = Scratch::new();
    let command = command(&scratch, &[&image, "--log", &log, "--write", "135"]);
    let steps = [(">", "Write 136"), (ENTER, "Whole image"), ("4", "~new"), ("1...", "write 139")];
    compare_picture("timeline.svg", command, "states damaged", steps);
}

#[test]
fn the_picture_of_a_recorded_move_is_up_to_date() {
    let [image, log] = ["card.img.gz", "move.log"]
        .map(|name| format!("{}/examples/mmove/{name}", env!("CARGO_MANIFEST_DIR")));
    let scratch = Scratch::new();
    let command = command(&scratch, &[&image, "--log", &log, "--write", "0"]);
    let steps =
        [(">", "New findings"), (ENTER, "Whole image"), ("1", "1 nameless"), (".", "write 2 of 2")];
    compare_picture("mmove.svg", command, "1 of 3 states damaged", steps);
}

/// Compares a picture of the manual with the screens after `steps`: keys, and what they show.
fn compare_picture(name: &str, mut command: CommandBuilder, start: &str, steps: [(&str, &str); 4]) {
    let path = format!("{}/docs/{name}", env!("CARGO_MANIFEST_DIR"));
    let stored = std::fs::read_to_string(&path).unwrap_or_default();
    command.env("TZ", "UTC");
    command.env("SOURCE_DATE_EPOCH", "1798761600");
    let mut terminal = Terminal::start(command, 80, 24);
    terminal.sees(start);
    let screens = steps.map(|(keys, text)| {
        terminal.send(keys).sees(text);
        // The rest of the frame may still be on its way. Only a stale picture makes this wait.
        let is_stored = |screen: &_| stored.contains(&format!("/>\n{}</g>", svg::cells(screen)));
        while !is_stored(terminal.parser.screen()) && terminal.read(Duration::from_secs(5)) {}
        terminal.parser.screen().clone()
    });
    let picture = svg::picture(&screens, 2);
    match std::env::var_os("UPDATE_CORPUS") {
        Some(_) => std::fs::write(path, picture).unwrap(),
        None => assert!(picture == stored, "run `UPDATE_CORPUS=1 cargo test --test cli picture`"),
    }
}
