//! An error's hints in the words of the command line.

use crate::error::{Error, Hint, Setting};

/// The text of `error`, with each next step as the flag or command that takes it.
pub fn with_flags(error: &Error) -> String {
    error.worded(words)
}

/// For a volume that seems to have been formatted over files.
pub const FORMATTED_OVER: &str = "The volume is nearly empty, but there are older files in its free \
    space, as after a quick format. To get them back, write nothing to it, and run `dufs-inspect rescue`.";

fn flag(setting: Setting) -> &'static str {
    match setting {
        Setting::Partition => "--partition",
        Setting::Offset => "--offset",
        Setting::Format => "--format",
        Setting::Journal => "--journal",
        Setting::Size => "--size",
        Setting::ClusterSize => "--cluster",
        Setting::Label => "--label",
        Setting::Dialect => "--dialect",
        Setting::Serial => "--serial",
        Setting::HiddenSectors => "--hidden-sectors",
        Setting::Kind => "--kind",
    }
}

fn words(hint: Hint) -> String {
    match hint {
        Hint::Give(Setting::Partition) => "choose one with --partition N".into(),
        Hint::Give(Setting::Format) => "name the format with --format".into(),
        Hint::Give(Setting::Journal) => "add --journal PATH".into(),
        Hint::Give(Setting::Kind) => "add --kind file or --kind dir".into(),
        Hint::Give(setting) => format!("add {}", flag(setting)),
        Hint::Omit(setting) => format!("leave out {}", flag(setting)),
        Hint::Change(Setting::Journal) => "name another place with --journal PATH".into(),
        Hint::Change(setting) => format!("use a different {}", flag(setting)),
        Hint::Increase(setting) => format!("use a larger {}", flag(setting)),
        Hint::Decrease(setting) => format!("use a smaller {}", flag(setting)),
        Hint::OpenAt(offset) => format!("open it with --offset {offset}"),
        Hint::ForceFormat => "add --partition and --format".into(),
        Hint::WriteCopy => "add --output NEW, to write the result to a new file".into(),
        Hint::Repair => "run `dufs-fsck --repair` on it first".into(),
        Hint::FinishJob => "run `dufs-fsck --repair` to finish it".into(),
        Hint::Undo => "run `dufs-fsck --undo` to undo it".into(),
        Hint::Defragment => "run `dufs-fsck --defrag`".into(),
        Hint::Unbake => "run `dufs-edit unbake` on it first".into(),
        Hint::Salvage => {
            "add --salvage DIR to save that data in a directory outside the image".into()
        }
        Hint::Rescue => "write nothing to it, and try `dufs-inspect rescue`".into(),
        Hint::Extract => "`dufs-inspect extract` can copy the files out".into(),
        Hint::ListDirectory => "`dufs-inspect ls` lists what is there".into(),
        Hint::ListRecords => "`dufs-inspect records` lists the ones in use".into(),
        Hint::Overwrite => "add --overwrite".into(),
        Hint::Recurse => "add -r to include everything in it".into(),
        Hint::IgnoreSizeLimit => "add --no-size-limit to copy them all".into(),
        Hint::UseDffs => "add --dffs".into(),
        Hint::MakeParents => "add -p to create the parent directories too".into(),
    }
}
