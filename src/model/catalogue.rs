//! Every finding code, with its severity and explanation. Codes are stable.

/// How much a finding matters, worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Severity {
    /// The volume is damaged.
    Error,
    /// The volume is sound, but some software will misread it.
    Warning,
    /// Worth knowing, and harmless.
    Note,
}

impl Severity {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Warning => "warning",
            Self::Note => "note",
        }
    }
}

pub struct Explanation {
    pub meaning: &'static str,
    pub cause: &'static str,
    pub fix: &'static str,
}

macro_rules! catalogue {
    ($($variant:ident $name:literal $severity:ident $meaning:literal $cause:literal $fix:literal;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Code { $($variant),* }

        impl Code {
            pub const ALL: &[Code] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn severity(self) -> Severity {
                match self { $(Self::$variant => Severity::$severity),* }
            }

            pub fn explanation(self) -> Explanation {
                match self {
                    $(Self::$variant => Explanation { meaning: $meaning, cause: $cause, fix: $fix }),*
                }
            }
        }
    };
}

impl Code {
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|code| code.name() == name)
    }

    /// The fix removes something that another system may need, so it is never made unattended.
    pub fn needs_consent(self) -> bool {
        self == Self::EntryUnknown
    }

    /// The volume was read as if this fix had been made, so no other fix is right without it.
    pub fn is_foundation(self) -> bool {
        matches!(
            self,
            Self::GeometryWrong
                | Self::ImageTruncated
                | Self::TableCopiesDiffer
                | Self::SectorsDestroyed
                | Self::LogPending
                | Self::StreamBroken
        )
    }
}

catalogue! {
    JobUnfinished "job-unfinished" Error
        "A repair, undo, edit or defragmentation was cut off. The volume is shown as it will be once that job is finished."
        "The program was killed, the power failed, or a write failed."
        "Any writing run finishes the job from the journal first. `--undo` rolls a repair back instead. Do not use the volume, or remove the journal, before then.";
    SectorUnreadable "sector-unreadable" Error
        "The device could not read some sectors. They were taken as zeros, so other findings may follow from this one."
        "Failing media, or a bad cable or card reader."
        "None in place. Copy the device with ddrescue and repair the copy, or use `--repair --output NEW`.";
    SectorsDestroyed "sectors-destroyed" Error
        "Whole sectors of a table, a directory or a header are zeros, erased or overwritten. Their bytes are taken as unknown, and say nothing about any file."
        "Flash that lost an erase block, a power cut during a write, or a stray write."
        "Write them again from what survives. What the surviving bytes determine is placed first, and each file that needs a guess or lacks bytes is named in the report.";
    SearchCutShort "search-cut-short" Warning
        "The volume is so tangled that the check reached the limit of its work. What it had not placed by then is kept as found files."
        "Thousands of entries or links that lead into the same clusters."
        "None. Copy the files out with `dufs-inspect extract` before a repair.";
    PartitionTableDamaged "partition-table-damaged" Warning
        "Part of the partition table is unusable: a GPT copy fails its checksum, or the chain of logical partitions loops or leaves the disk."
        "An overwritten sector, or an image that was cut short or resized."
        "None, since nothing outside a volume is ever written. The volumes were found from what is left; sfdisk or gdisk can rewrite the table.";
    PartitionMisplaced "partition-misplaced" Warning
        "A partition overlaps another, or runs past the end of the image."
        "An incomplete copy of the disk, or a wrongly edited table."
        "None. Copy the whole disk again, or correct the table with sfdisk.";
    SignatureWrong "signature-wrong" Error
        "A fixed value that marks the format is wrong. Other software will refuse the volume."
        "An overwritten header, or a careless formatter."
        "Write the fixed value.";
    GeometryWrong "geometry-wrong" Error
        "The header's sizes or counts contradict each other or the rest of the volume."
        "An overwritten header, or a formatter that miscounted."
        "Take the values that the backup, the tables, the directories and the image's length agree on. Every other fix depends on this one.";
    GeometryGuessed "geometry-guessed" Note
        "The header is lost, and the rest of the volume does not determine all of it. The likeliest geometry was taken."
        "An overwritten boot sector on a volume with no directory and few files, or in a layout that suits two sector sizes."
        "Look at the files with `dufs-inspect` first. `--repair` writes the guess, and `--preen` writes nothing.";
    VersionUnknown "version-unknown" Error
        "The volume says that it has a version of its format that is not defined. It is read as the known version, and never changed."
        "An overwritten field in a volume with no backup of it, or a system with extensions of its own."
        "None. Copy the files out with `dufs-inspect extract`, or use the system that wrote it.";
    BootMarkMissing "boot-mark-missing" Warning
        "The boot sector lacks its jump or its closing 55 AA. Linux mounts such a volume; FatFs and some firmware do not."
        "A careless formatter, or wipefs."
        "Write the mark. That is done only over zeros, or from the backup, since Atari, MSX and PC-98 disks keep code or a checksum there.";
    BackupDiffers "backup-differs" Error
        "The backup boot sector does not match the one in use."
        "A tool that updated one copy only, or an overwritten sector."
        "Copy the one that fits the volume over the other.";
    ImageTruncated "image-truncated" Error
        "The image or partition ends before the volume does."
        "An interrupted copy, or a DUFS bake that trusted a wrong free count."
        "Lengthen an image file with zeros; files that reach into the missing part keep their size and read as zeros there. In a partition, shrink the volume if its end is free.";
    VolumeDirty "volume-dirty" Error
        "The volume is marked as still in use, or as having had an I/O error."
        "It was removed or lost power without being unmounted."
        "Clear the mark.";
    VolumeUnusual "volume-unusual" Note
        "The layout is valid, but some systems will not accept it."
        "A formatter was given unusual options."
        "None.";
    VariantUnknown "variant-unknown" Error
        "The volume follows a rule that no known variant of its format has. The other findings may only be that rule at work, so the volume may well be sound."
        "A kernel or formatter that was changed, as students do with xv6."
        "None, and no other fix is made. `dufs-inspect extract` copies the files out; check those that the report names.";
    LabelInvalid "label-invalid" Error
        "The volume's name is not valid, or its label entry is misplaced or malformed."
        "An overwritten field, or a careless formatter."
        "Restore it from its copy, or correct the entry. A valid label is never erased.";
    LogPending "log-pending" Error
        "The log holds a committed transaction that was not yet copied to its home blocks. The volume is judged as it will be afterwards."
        "A crash between the commit and the end of the transaction."
        "Replay the log, as the kernel would at boot.";
    LogDamaged "log-damaged" Error
        "The log's header has an impossible count or names an impossible block."
        "An overwritten header block."
        "Empty the log without replaying it.";
    ReservedEntryWrong "reserved-entry-wrong" Error
        "A table entry or bitmap bit that describes no data does not have its fixed value."
        "An overwritten table, or an implementation that indexes it wrongly."
        "Write the fixed value.";
    TableCopiesDiffer "table-copies-differ" Error
        "The copies of the allocation table disagree."
        "A power cut between writing one copy and the next, or a bad sector in one."
        "Merge them entry by entry, keeping the links that fit the chains and the file sizes, and write the result to every copy.";
    FreeCountWrong "free-count-wrong" Error
        "The header's count of free clusters is not what the table holds."
        "A crash before the count was written. The DUFS library also miscounts when it overwrites or deletes a file."
        "Count again.";
    HintWrong "hint-wrong" Error
        "A hint for the next free cluster or record names one that is in use or does not exist. The DUFS library allocates there without looking."
        "A crash before the hint was written, or the library's own defragmentation."
        "Point it at something free.";
    SummaryStale "summary-stale" Note
        "FAT32's FSInfo sector has a wrong signature, free count or hint. These only save a system from counting."
        "A system that does not keep the sector up to date, or a power cut."
        "Rewrite it.";
    FreeEntryMalformed "free-entry-malformed" Error
        "A free cluster's table entry still has a back-pointer or an owner."
        "A crash while a chain was being freed, or an overwritten table."
        "Write the entry of a free cluster.";
    FreeSpaceDirty "free-space-dirty" Warning
        "Free DUFS clusters hold data, which a new directory would take for its entries. Only a repair reads free clusters."
        "A crash between writing a cluster and linking it. The data may be a file's only copy."
        "Keep the data as files in the directory for found files.";
    BitmapMarksFree "bitmap-marks-free" Error
        "Blocks or inodes that are in use are marked free, so the next write may be given them."
        "A lost write of the bitmap, or an implementation that frees too much."
        "Mark them used.";
    BitmapMarksUsed "bitmap-marks-used" Error
        "Blocks or inodes are marked used, but nothing owns them."
        "A lost write of the bitmap or of an inode."
        "Keep any content in the directory for found files, and free the rest.";
    ChainLinkInvalid "chain-link-invalid" Error
        "A pointer to a file's first or next cluster or block leads outside the data area, or to a place that is not the file's."
        "An overwritten field."
        "Rejoin the lost piece that fits. If there is none, end the file there; a file with block addresses keeps its size and reads zeros in the gap.";
    ChainReachesFree "chain-reaches-free" Error
        "A chain starts at, or leads to, a cluster that is marked free."
        "A power cut before the table was written, or a zeroed part of the table."
        "Rejoin the lost piece that fits, or allocate the cluster again. Going on through the clusters after it is a guess, and the fix says when it guesses.";
    ChainReachesBad "chain-reaches-bad" Error
        "A chain leads to a cluster that is marked as unusable."
        "A surface scan marked the cluster without moving the file."
        "Keep the mark and the part before it. The part after it is kept in the directory for found files.";
    ChainLoop "chain-loop" Error
        "A chain leads back into itself, so it never ends."
        "An overwritten link."
        "Rejoin the lost piece that fits, or end the chain where it turns back.";
    ChainCrossLinked "chain-cross-linked" Error
        "Two files or directories claim the same clusters or blocks. Writing to one would change the other."
        "An overwritten link, or an allocator that gave out something in use."
        "The owner keeps them. The other gets its own lost piece back if one fits, and otherwise a copy.";
    ChainTooShort "chain-too-short" Error
        "A file has fewer clusters or blocks than its size needs."
        "A link turned into an end mark, or a wrong size. The DUFS library adds the old size to the new one when it overwrites a file."
        "Rejoin the lost piece that fits, or set the size to what the chain holds.";
    ChainTooLong "chain-too-long" Error
        "A file or directory has more clusters or blocks than it needs."
        "A power cut after data was written but before the size was."
        "Keep the surplus if it holds data, in the file (DUFS) or in the directory for found files, and free it if it is empty.";
    ChainBackLinkWrong "chain-back-link-wrong" Error
        "A cluster's previous-cluster or owner field disagrees with the chain it is in."
        "A crash between the three writes of a table entry, or an overwritten field."
        "Write both fields from the chain.";
    ChainLost "chain-lost" Error
        "Clusters are marked used, but no file or directory leads to them."
        "A crash before an entry was written or after it was removed, or an overwritten directory."
        "Keep each chain that holds data as a file in the directory for found files, named by its content. Free those that are all zeros.";
    ChainFragmented "chain-fragmented" Error
        "With `--dffs`: a file or directory is not one ascending run, so firmware that maps it from its first cluster reads other data. As plain FAT it is sound."
        "It was written by a system that does not know the DFFS rule."
        "Move it into one run, sliding other files aside if no free run is long enough.";
    HeadroomReserved "headroom-reserved" Note
        "With `--dffs`: a file's run is longer than its size needs. Plain FAT checkers report this and free the surplus."
        "The firmware reserved room for the file to grow into."
        "None. Headroom is kept, also when the file moves.";
    DirectoryFragmented "directory-fragmented" Warning
        "A DUFS directory's clusters are not consecutive. The format allows it, but the library misreads such a directory."
        "The directory grew after the cluster behind it had been taken."
        "Move it into one run.";
    DirectoryListWrong "directory-list-wrong" Error
        "A directory's count, size or entries disagree with what it holds."
        "A crash during a create, move or delete, or an overwritten directory."
        "Write the directory again from the entries and records that survive.";
    DirectoryLinkedTwice "directory-linked-twice" Error
        "More than one entry leads to a directory, which may make a cycle."
        "An overwritten entry, or a move that was cut off."
        "Keep the entry that the directory's own parent link confirms. Point the other at the lost directory that claims its place, or remove it.";
    DirectoryEndsEarly "directory-ends-early" Error
        "Live entries follow an end-of-directory mark. Some systems see them and some do not."
        "A zeroed slot or sector."
        "Turn the gap into deleted slots.";
    DirectoryCycle "directory-cycle" Error
        "Directories are each other's parents, so none of them can be reached from the root."
        "A directory was moved into its own descendant."
        "Break the cycle, and put the whole subtree in the directory for found files.";
    DotEntryWrong "dot-entry-wrong" Error
        "A directory's `.` or `..` entry is missing, misplaced or points elsewhere."
        "A move that did not update it, or an implementation that writes it wrongly."
        "Write both in their slots, moving any entries that are in the way.";
    RootWrong "root-wrong" Error
        "The root directory's record or inode is missing, or does not have its fixed values."
        "An overwritten record."
        "Write it again. Its content is kept.";
    PlaceWrong "place-wrong" Error
        "A record's parent or slot field disagrees with the directory that lists it."
        "A crash during a move or delete, or an overwritten field."
        "Write both fields from the directory.";
    Orphaned "orphaned" Error
        "A file or directory is whole, but no path from the root leads to it."
        "Its directory was deleted or overwritten, or a crash came before its entry was written."
        "Attach it, with everything below it, to the parent that it names or else to the directory for found files.";
    EntryDangling "entry-dangling" Error
        "An entry or record stands for nothing: what it names is free, or was never finished."
        "A crash during a create or delete, or an overwritten inode."
        "Remove it.";
    KindWrong "kind-wrong" Error
        "An entry's type is unknown, or is not what its content shows it to be."
        "An overwritten type field or attribute."
        "Set the type that the content shows. The content is not changed.";
    FieldWrong "field-wrong" Error
        "A field has a value that cannot be right, such as a size on a directory, and the right one is certain."
        "An overwritten field, or a careless implementation."
        "Write the right value.";
    LinkCountWrong "link-count-wrong" Error
        "An inode's link count is not the number of its names."
        "A lost write of the inode or of a directory."
        "Count again.";
    NameInvalid "name-invalid" Error
        "A name is empty, too long, or holds a character that the format forbids."
        "An overwritten entry, a rename that was cut off, or an implementation that does not check."
        "Replace the offending characters, and make the name unique.";
    NameDuplicate "name-duplicate" Error
        "Two entries of one directory have the same name, so only the first can be opened."
        "Two writers at once, or an implementation that does not check."
        "Rename the later one, keeping its extension.";
    LongNameBroken "long-name-broken" Error
        "FAT long-name slots are incomplete, out of order, or belong to no entry."
        "A system that does not know long names changed the directory, or a write was cut off."
        "Delete those slots. The file stays, under its short name.";
    ChecksumWrong "checksum-wrong" Error
        "An exFAT boot region, entry set or up-case table does not match its checksum. Drivers refuse the volume, or hide the file."
        "A flipped bit, an overwritten field, or a write that was cut off."
        "Write the values that the stored checksum confirms, or the backup, or the standard table. A set is summed again only after its name and clusters were held against their other witnesses, and its file is marked if they disagree.";
    EntrySetBroken "entry-set-broken" Error
        "The entries that describe an exFAT file are incomplete, miscounted or out of order."
        "A power cut between two sectors of a directory, or an overwritten entry."
        "Make a whole set from the entries that survive. A file whose name is lost is named after its first cluster.";
    NameHashWrong "name-hash-wrong" Error
        "An exFAT name does not have its hash, so the file is listed but cannot be opened."
        "A driver that folds case by another table than the volume's."
        "Work the hash out again.";
    SystemFileWrong "system-file-wrong" Error
        "The entry or the chain of exFAT's bitmap or up-case table is missing or wrong."
        "An overwritten root directory or FAT, or a careless formatter."
        "Find it at the start of the heap and write both again. One that is not found is made anew.";
    SystemFileFragmented "system-file-fragmented" Warning
        "exFAT's bitmap or up-case table is fragmented. The format allows this, but many drivers read each as one run, and then misread it."
        "A tool that rebuilt or enlarged it."
        "Move it into one run.";
    FieldUnusual "field-unusual" Warning
        "An exFAT field has a value that the specification does not allow, but Linux accepts. No file is affected."
        "A camera or a driver that writes it this way."
        "Write the usual value.";
    EntryUnknown "entry-unknown" Error
        "An exFAT directory has an entry of an unknown type that is marked as critical, with a correct checksum. Drivers that do not know the type must not use the file, and may refuse the directory."
        "A device with its own extension of exFAT."
        "Remove the unknown entry. The device that wrote it may need it, so `--preen` leaves it alone.";
    DirectoryJunk "directory-junk" Warning
        "Bytes that look like entries in use lie behind a directory's end mark. They come to light when the directory grows."
        "A formatter or a camera that clears only part of a cluster."
        "Write zeros over them.";
    TimeInvalid "time-invalid" Note
        "An entry has a date or time that does not exist."
        "A device with no clock, or an overwritten field."
        "None.";
    StreamBroken "stream-broken" Error
        "A stream of records is cut short, or has bytes in it that are not a record."
        "A save that was cut off, or a lost page."
        "Keep every record that can be framed, and any other data in the directory for found files.";
    ParentMissing "parent-missing" Error
        "A record's path names a directory that has no earlier record."
        "The directory's record was lost."
        "Write a record for the directory.";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn codes_are_unique_kebab_case_and_explained() {
        for &code in Code::ALL {
            assert_eq!(Code::named(code.name()), Some(code));
            assert!(code.name().bytes().all(|b| b.is_ascii_lowercase() || b == b'-'));
            let Explanation { meaning, cause, fix } = code.explanation();
            assert!([meaning, cause, fix].iter().all(|text| text.ends_with('.')), "{code:?}");
        }
    }
}
