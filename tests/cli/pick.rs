//! `dufs-inspect` with no argument.

use portable_pty::CommandBuilder;

use crate::common::{Scratch, noise};
use crate::tui::terminal::Terminal;

fn asking(scratch: &Scratch) -> Terminal {
    let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_dufs-inspect"));
    command.cwd(scratch.path(""));
    let mut terminal = Terminal::start(command, 100, 40);
    terminal.sees("then Enter:");
    terminal
}

#[test]
fn with_no_terminal_it_is_a_usage_error_that_lists_images_by_name_and_by_content() {
    let scratch = Scratch::with_card();
    scratch.write("backup", scratch.read("card.img"));
    for name in ["WIPED.IMG", "os.img.xz", "sources.tar.gz", "photo.jpg", "folder.img/a"] {
        scratch.write(name, noise(2, 5000));
    }
    let ran = scratch.run("dufs-inspect").exits(16).says("Usage:");
    assert!(ran.stdout.is_empty());
    let (_, list) = ran.stderr.split_once("Images in this directory:\n").unwrap();
    let names: Vec<&str> = list.lines().filter_map(|line| line.split(' ').next_back()).collect();
    assert_eq!(names, ["WIPED.IMG", "backup", "card.img", "os.img.xz"]);
}

#[test]
fn a_number_opens_its_image_even_if_that_is_named_like_a_command() {
    let scratch = Scratch::with_card();
    std::fs::rename(scratch.path("card.img"), scratch.path("ls")).unwrap();
    let mut terminal = asking(&scratch);
    // This host may have removable disks, which come first.
    let screen = terminal.parser.screen().contents();
    let row = screen.lines().find(|line| line.ends_with("  ls")).unwrap();
    let number = row.split_whitespace().next().unwrap();
    terminal.send("999\r").sees("'999' is not a number in the list");
    terminal.send(&format!("{number}\r")).sees("hello.txt").send("q");
    assert_eq!(terminal.end(), 0);
}

#[test]
fn it_looks_again_takes_a_dragged_path_and_quits() {
    let scratch = Scratch::with_card();
    let mut terminal = asking(&scratch);
    scratch.write("new.img", "");
    terminal.send("r\r").sees("new.img").send("q\r");
    assert_eq!(terminal.end(), 0);

    scratch.write("far away/my card", scratch.read("card.img"));
    for typed in ["far away/my card", "\"far away/my card\"", r"far\ away/my\ card "] {
        let mut terminal = asking(&scratch);
        terminal.send(&format!("{typed}\r")).sees("hello.txt").send("q");
        assert_eq!(terminal.end(), 0);
    }
}
