//! Reading the tree and finding what is wrong with it.
//!
//! What has one reading is placed first, so that each later step sees only the clusters that are
//! still *loose*: marked as used, and owned by nothing.
//!
//! 1. [`system_files`]: the bitmap and the up-case table.
//! 2. [`directory`] and [`claim`]: every sound set, and its clusters. A healthy volume ends here.
//! 3. [`allocation`]: sectors of the bitmap that are destroyed.
//! 4. [`pieces`], [`slots`] and [`broken_set`]: directories that are damaged or lost, in turns,
//!    since each may lead to more.
//! 5. [`destroyed_fat`], [`chains`] and [`overlap`]: files whose clusters are in doubt.
//! 6. [`lost`] and [`allocation`]: what nothing owns, and what the bitmap should say.

mod allocation;
mod boundary;
mod broken_set;
mod chains;
mod claim;
mod content;
mod destroyed_fat;
mod directory;
mod lost;
mod overlap;
mod pieces;
mod reading;
mod slots;
mod system_files;

pub use reading::Reading;

/// Each turn mends all the directories known so far, so this bounds only how deep damage is nested.
const MAX_TURNS: usize = 256;

impl Reading<'_> {
    pub fn read_tree(&mut self) {
        self.check_table_head();
        self.read_system_files();
        self.read_waiting_directories();
        self.find_destroyed_bitmap();
        let mut turns = 0;
        while self.complete_directories()
            || self.extend_directories()
            || self.mend_directories()
            || self.adopt_lost_directories(turns < MAX_TURNS)
        {
            turns += 1;
            self.read_waiting_directories();
        }
        self.report_extra_links();
        self.settle_files();
        self.report_table_faults();
        self.settle_overlaps();
        self.keep_lost_clusters();
        self.check_bitmap();
        self.check_names();
        self.check_end_marks();
        self.doubt_unconfirmed_files();
        for budget in
            [&self.fat.budget, &self.trial_budget, &self.content_budget, &self.directory_budget]
        {
            budget.report(&mut self.scan);
        }
    }
}
