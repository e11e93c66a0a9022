//! The flags that say where a Jet's data is, and the `check` and `backup` commands.

use std::path::PathBuf;

use clap::Args;
use safecloud_wasm::{
    Code, Error, Result,
    jet::{Damage, DataFolder, Findings},
};

#[derive(Args)]
pub struct FolderArgs {
    /// The folder for the index and the Jet's own Drop
    #[arg(long, env = "SAFECLOUD_DATA", default_value = "safecloud-data", value_name = "DIR")]
    data: PathBuf,
    /// The key with which a new Jet can take over from this one [default: DIR/identity.key]
    #[arg(long, env = "SAFECLOUD_IDENTITY", value_name = "FILE")]
    identity: Option<PathBuf>,
    /// A key that Jets share so that each can serve the others' files from a Drop that moves
    #[arg(long, env = "SAFECLOUD_RECORDS_KEY", value_name = "FILE")]
    records_key: Option<PathBuf>,
    /// Where its own Drop keeps blocks: a folder, or s3://BUCKET/PREFIX [default: DIR/drop]
    #[arg(long, env = "SAFECLOUD_LOCAL_STORE", value_name = "STORE")]
    local_store: Option<PathBuf>,
}

impl From<FolderArgs> for DataFolder {
    fn from(FolderArgs { data, identity, records_key, local_store }: FolderArgs) -> Self {
        Self { path: data, identity, records_key, local_store }
    }
}

#[derive(Args)]
pub struct CheckArgs {
    #[command(flatten)]
    pub folder: FolderArgs,
    /// End with status 0 for a backup that lacks the blocks which only other Drops have
    #[arg(long)]
    pub allow_partial: bool,
}

#[derive(Args)]
pub struct BackupArgs {
    /// A new or empty folder for the backup
    #[arg(value_name = "TO")]
    pub to: PathBuf,
    #[command(flatten)]
    pub check: CheckArgs,
}

/// A line for each damaged file, and one that sums up.
pub fn describe(findings: &Findings) -> impl Iterator<Item = String> {
    let Findings { files, intact_blocks, bad_blocks, needing_other_drops, damaged, .. } = findings;
    let line = |(file, damage): (_, &Damage)| match damage {
        Damage::OwnCopy => format!("damaged {file}: other Drops should have it"),
        Damage::Lost => format!("lost {file}: no other copy is known"),
        Damage::LeftOut => {
            format!("lost {file}: it was deleted while this backup was made, which is not of one moment")
        }
    };
    let total = format!(
        "files: {files}, of which damaged: {}; the Jet's own blocks: {intact_blocks} intact, {bad_blocks} missing or wrong",
        damaged.len()
    );
    let elsewhere = (*needing_other_drops > 0).then(|| format!("files that need other Drops: {needing_other_drops}"));
    damaged.iter().map(line).chain(elsewhere).chain([total])
}

pub fn verdict(findings: &Findings, allow_partial: bool) -> Result<()> {
    if findings.bad_blocks > 0 || !findings.damaged.is_empty() {
        let way_out = "the data folder is damaged: restore the blocks from a backup, or have the files stored again";
        return Err(Error::new(Code::Corrupt, way_out));
    }
    if findings.is_backup && findings.needing_other_drops > 0 && !allow_partial {
        let way_out = "the backup is there, but it is partial: some files need blocks that only other Drops have, and those delete what \
            owners replace. Give the Jet's own Drop room for everything, or pass --allow-partial from now on";
        return Err(Error::new(Code::Unavailable, way_out));
    }
    Ok(())
}
