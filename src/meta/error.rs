//! Why a pool cannot be formatted or opened. Names in these are already safe to print.

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error("{disk}: {error}; check its cable and the kernel's log")]
    Io { disk: String, error: std::io::Error },
    #[error("{disk} holds no cmfs pool; check the name, or format it with mkfs.cmfs")]
    NotFormatted { disk: String },
    #[error("{disk}: both superblocks are damaged; mount the pool without it, then use `cmfs disk replace`")]
    DamagedSuperblock { disk: String },
    #[error(
        "{disk} was part of a cmfs pool but now holds {what}, so it is left alone; \
         mount the pool without it, then use `cmfs disk replace`"
    )]
    Reformatted { disk: String, what: &'static str },
    #[error("{disk} has format {version}, newer than this cmfs reads; upgrade cmfs")]
    NewerFormat { disk: String, version: u32 },
    #[error("{disk} belongs to a pool that uses {features}, which this cmfs does not know; upgrade cmfs")]
    UnknownFeature { disk: String, features: String },
    #[error(
        "the pool uses {features}, which this cmfs can read but not write; upgrade cmfs, or mount with -o ro"
    )]
    ReadOnlyFeature { features: String },
    #[error("{disk} belongs to another pool ({pool}) than {other}; name only the disks of one pool")]
    ForeignDisk { disk: String, pool: String, other: String },
    #[error("{disk} and {other} are the same member of the pool, so one is a clone; leave the clone out")]
    Duplicate { disk: String, other: String },
    #[error("{disk} is smaller than when it was formatted; restore its size, or mount the pool without it")]
    Shrunk { disk: String },
    #[error(
        "{disk} and {other} were each written while the other was away, and hold different files; \
         mount the side to keep with -o degraded, then bring the other back with `cmfs disk replace --force`"
    )]
    Diverged { disk: String, other: String },
    #[error(
        "only {present} of {members} disks are here (missing: {missing}), so newer changes may be elsewhere; \
         name the others too, or mount with -o degraded"
    )]
    TooFewDisks { present: usize, members: usize, missing: String },
    #[error(
        "{files} files have data only on missing disks ({missing}); name those disks too, \
         or mount with -o degraded to read what is left"
    )]
    DataMissing { files: u64, missing: String },
    #[error(
        "the pool was not unmounted, and its last changes may be only on missing disks ({missing}); \
         name those disks too, or mount with -o degraded to go on without those changes"
    )]
    CommitsMissing { missing: String },
    #[error(
        "the pool's metadata is damaged on every disk here: {0}; name all of its disks, or else \
         rescue the files with `cmfs export` or `cmfs fsck --repair`"
    )]
    Damaged(String),
    #[error(
        "{disk} does not answer, and no other disk here has all of the metadata; name the pool's other disks, \
         or check its cable, or copy it with ddrescue and use the copy"
    )]
    Slow { disk: String },
    #[error("{0}")]
    Invalid(String),
}
