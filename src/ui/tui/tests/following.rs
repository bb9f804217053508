//! Journeys on an image that changes: by another program, or by setting a field.

use std::fs::File;

use super::{CROSS_LINKED, FAT, FRAGMENTED, User, corpus, unpacked};
use crate::sys::file::PositionedIo;
use crate::ui::tui::tab::Tab;

const LOG: &str = "/kelp160.log";

impl User {
    /// Another program writes `bytes`. The file's time moves on by `seconds`.
    fn suffers(&mut self, at: u64, bytes: &[u8], seconds: u64) -> &mut Self {
        let file = File::options().write(true).open(self.path("card.img")).unwrap();
        let time = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(bytes, at).unwrap();
        file.set_modified(time + std::time::Duration::from_secs(seconds)).unwrap();
        self
    }

    /// Lets the TUI look at the image until it finds it at rest.
    fn follows(&mut self) -> &mut Self {
        loop {
            self.app.follow_image();
            if !self.app.follower.is_reading {
                return self;
            }
            while self.app.follower.is_reading {
                self.app.handle(self.events.recv().unwrap());
            }
        }
    }

    /// Puts the hex view's cursor on a field of the selected file's entry.
    fn goes_to_field(&mut self, name: &str) -> u64 {
        let browser = self.app.shown().unwrap();
        let entry = browser.document.analysis.entry(browser.place().node.unwrap()).unwrap();
        let at = entry.fields.iter().find(|field| field.name == name).unwrap().span.start;
        self.enters(":", &at.to_string());
        at
    }

    fn sets(&mut self, value: &str) -> &mut Self {
        self.presses("s").app.prompt.as_mut().unwrap().input = value.into();
        self.presses("Enter")
    }
}

#[test]
fn a_renamed_file_is_marked_and_stays_selected() {
    let mut user = User::opens(FRAGMENTED);
    let name = user.enters(":", LOG).goes_to_field("name");
    user.presses("1").misses("6 Timeline").suffers(name + 1, b"a", 1).follows();
    user.sees("aelp160.log ~moved").sees("The image changed");
    assert_eq!(user.selected_path(), "/aelp160.log");
    user.presses("2").sees("~ was \"kelp160.log\"");
    assert_eq!(user.offset(), name);
    user.presses("6").sees("Last change").sees("/kelp160.log → /aelp160.log");
}

#[test]
fn changed_content_is_marked_and_open_directories_stay_open() {
    let mut user = User::opens(CROSS_LINKED);
    let at = user.enters(":", "/crowded/basil9.png").presses("2").offset();
    let byte = user.image()[at as usize + 3];
    user.presses("1 k").suffers(at + 3, &[!byte], 1).follows().sees("basil9.png ~modified");
    assert_eq!(user.selected_path(), "/crowded/amber19.bin");
    assert_eq!(user.presses("m").selected_path(), "/crowded/basil9.png");
    assert_eq!(user.presses("2 m").offset(), at + 3);
}

#[test]
fn nothing_is_extracted_from_a_view_that_is_out_of_date() {
    let mut user = User::opens(FRAGMENTED);
    let defragmented = User::opens(FRAGMENTED).presses("d w y").image();
    let (out, files) = (user.path("out"), user.files());
    // Not even the file's time shows this change.
    user.enters(":", LOG).suffers(0, &defragmented, 0).follows();
    user.enters("x", out.to_str().unwrap()).sees("Not done").sees("has changed the image");
    assert!(!out.exists());
    user.presses("Esc Ctrl-r").enters("x", out.to_str().unwrap()).sees("Extracted 1 file");
    let content = std::fs::read(out.join(&LOG[1..])).unwrap();
    assert!(files.contains(&(LOG.into(), content)));
}

#[test]
fn a_plan_stays_open_and_is_said_to_be_out_of_date() {
    let mut user = User::opens(CROSS_LINKED);
    user.presses("r").suffers(0, &unpacked(FRAGMENTED), 1).follows().sees("out of date");
    user.presses("Esc").follows().misses("out of date").sees("kelp160.log");
}

#[test]
fn an_image_is_followed_through_having_no_volume_into_any_other() {
    let mut user = User::opens(FAT);
    let mut seconds = 0;
    let mut becomes = |user: &mut User, bytes: &[u8]| {
        std::fs::write(user.path("card.img"), bytes).unwrap();
        seconds += 10;
        user.suffers(0, &[], seconds).follows().presses("2 m 3 l m 4 5 6 Enter 1 * G m");
    };
    for len in [0, 100_000] {
        becomes(&mut user, &vec![0; len]);
        user.presses("6").misses("removed").presses("1").sees("✗ no volume");
    }
    for case in corpus().iter().step_by(12) {
        println!("{case}");
        becomes(&mut user, &unpacked(case));
    }
}

#[test]
fn a_field_is_set_after_its_findings_are_shown_and_is_undone() {
    let mut user = User::opens(FRAGMENTED);
    let (original, files) = (user.image(), user.files());
    let size = user.enters(":", LOG).goes_to_field("size");
    user.sets("many").sees("Not done").presses("Esc");
    user.presses("s Enter").sees("has this value already");
    user.sets("900000").sees("This causes 1 finding").sees("chain-too-short").presses("n");
    assert!(user.image() == original);

    user.sets("900000").presses("y").sees("Press u to undo").sees("✗ 1 error").sees("~ was");
    assert_eq!((user.tab(), user.offset()), (Tab::Hex, size));
    assert_eq!(user.image()[size as usize..][..8], 900_000u64.to_be_bytes());
    user.presses("u y").sees("Undone").sees("✓ clean");
    assert!(user.image() == original && user.files() == files);
}

#[test]
fn a_field_that_ruins_the_volume_can_be_undone_too() {
    let mut user = User::opens_bytes(&unpacked("xv6/riscv-log-committed"), Some("1024"));
    let original = user.image();
    user.sets("0").presses("y");
    assert!(user.image() != original);
    user.presses("u y").sees("Undone");
    assert!(user.image() == original);
}

#[test]
fn the_doubtful_files_are_saved_also_after_the_repair() {
    User::opens(FRAGMENTED).presses("S").sees("nothing to list");
    let mut user = User::opens("fat/both-fats-sector-noise");
    let [before, after, json] =
        ["before.txt", "after.txt", "list.json"].map(|name| user.path(name));
    user.presses("r").enters("S", before.to_str().unwrap()).sees("Listed");
    user.presses("w y Esc")
        .enters("S", after.to_str().unwrap())
        .enters("S", json.to_str().unwrap());
    let list = std::fs::read_to_string(&after).unwrap();
    assert_eq!(list, std::fs::read_to_string(before).unwrap());
    let json: serde_json::Value = serde_json::from_slice(&std::fs::read(json).unwrap()).unwrap();
    let first =
        ["condition", "path", "reason"].map(|key| json["affected"][0][key].as_str().unwrap());
    assert_eq!(list.lines().next().unwrap(), first.join("\t"));

    let (image, bytes) = (user.path("card.img"), user.image());
    user.enters("S", image.to_str().unwrap()).sees("Not done");
    assert!(user.image() == bytes);
}
