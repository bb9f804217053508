//! A tree of files with their places, from which either format's image is written.

/// What to make. Sizes are in bytes.
#[derive(Clone, Copy)]
pub struct Shape {
    pub size: u64,
    pub cluster: u32,
    pub files: usize,
    pub directories: usize,
    /// How many subdirectories a directory has; 1 makes one deep chain.
    pub fan_out: usize,
    /// The share of the clusters that is in use.
    pub used: f64,
    /// The share of the files that is cut into short runs and shuffled.
    pub scattered: f64,
    /// The share of the files that has no entry, so that their chains are lost.
    pub lost: f64,
    /// Write content instead of leaving holes.
    pub fill: bool,
}

pub const GIB: u64 = 1 << 30;
pub const USUAL: Shape = Shape {
    size: 32 * GIB,
    cluster: 4096,
    files: 200_000,
    directories: 2000,
    fan_out: 16,
    used: 0.8,
    scattered: 0.1,
    lost: 0.0,
    fill: false,
};

pub const DUFS: Shape = Shape { size: 8 * GIB, files: 100_000, directories: 1000, ..USUAL };

pub struct Item {
    pub parent: usize,
    /// `None` for a file.
    pub children: Option<Vec<usize>>,
    pub size: u64,
    /// First cluster and length.
    pub runs: Vec<(u32, u32)>,
}

impl Item {
    /// Each cluster with the one before and the one after it.
    pub fn links(&self) -> Vec<(Option<u32>, u32, Option<u32>)> {
        let all: Vec<u32> = self.runs.iter().flat_map(|&(first, len)| first..first + len).collect();
        let link = |n: usize| (n.checked_sub(1).map(|m| all[m]), all[n], all.get(n + 1).copied());
        (0..all.len()).map(link).collect()
    }
}

impl Shape {
    /// The root, the directories, then the files, laid out in `clusters`.
    pub fn items(
        &self,
        clusters: std::ops::Range<u32>,
        directory_bytes: impl Fn(usize) -> u64,
    ) -> Vec<Item> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut items =
            vec![Item { parent: 0, children: Some(Vec::new()), size: 0, runs: Vec::new() }];
        let (cluster, budget) = (u64::from(self.cluster), clusters.len() as f64 * self.used);
        let mean = (budget / self.files as f64 - 1.0).max(0.0) * cluster as f64;
        for index in 0..self.directories + self.files {
            let is_dir = index < self.directories;
            let parent = if is_dir { index / self.fan_out } else { 1 + index % self.directories };
            // Exponential: many small files and a few large ones.
            let size = if is_dir { 0 } else { (-mean * (1.0 - random.f64()).ln()) as u64 | 1 };
            if is_dir || random.f64() >= self.lost {
                items[parent].children.get_or_insert_default().push(index + 1);
            }
            items.push(Item { parent, children: is_dir.then(Vec::new), size, runs: Vec::new() });
        }
        let (mut pieces, mut loose) = (Vec::new(), Vec::new());
        for (index, item) in items.iter().enumerate() {
            let bytes = item.children.as_ref().map_or(item.size, |all| directory_bytes(all.len()));
            let mut left = bytes.div_ceil(cluster) as u32;
            let is_scattered = item.children.is_none() && random.f64() < self.scattered;
            while left > 0 {
                let len = if is_scattered { left.min(random.u32(1..=16)) } else { left };
                if is_scattered {
                    loose.push(pieces.len());
                }
                pieces.push((index, len));
                left -= len;
            }
        }
        let mut order: Vec<usize> = (0..pieces.len()).collect();
        let mut shuffled = loose.clone();
        random.shuffle(&mut shuffled);
        for (place, piece) in loose.into_iter().zip(shuffled) {
            order[place] = piece;
        }
        let (mut starts, mut at) = (vec![0; pieces.len()], clusters.start);
        for piece in order {
            (starts[piece], at) = (at, at + pieces[piece].1);
        }
        assert!(at <= clusters.end, "the files do not fit");
        for ((index, len), start) in pieces.into_iter().zip(starts) {
            items[index].runs.push((start, len));
        }
        items
    }
}
