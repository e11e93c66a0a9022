//! A Jet that starts on an index which a crash, or a long time, has left behind.

use std::{
    path::Path,
    process::{Child, Stdio},
};

use rusqlite::Connection;
use tempfile::TempDir;

use crate::{
    harness::{Jet, data, fetch, launch, root, run, safecloud, store, until},
    puppet::{copies, network},
};

const EAGER: &[&str] = &["--no-local-drop", "--repair-grace", "100ms"];

fn index_of(jet: &Jet) -> Connection {
    Connection::open(jet.data.path().join("index.sqlite")).unwrap()
}

fn restart_after(jet: &mut Jet, change: &str) {
    jet.process.kill().unwrap();
    jet.process.wait().unwrap();
    index_of(jet).execute_batch(change).unwrap();
    (jet.process, jet.authority) = launch(jet.data.path(), EAGER);
}

struct FolderDrop(Child);

impl FolderDrop {
    async fn join(jet: &Jet, folder: &Path) -> Self {
        let mut command = safecloud();
        command.args(["drop", "--jet", &format!("http://{}", jet.authority), "--store"]).arg(folder);
        let drop = Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        until(|| jet.metric("drops") == 1).await;
        drop
    }
}

impl Drop for FolderDrop {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn a_drop_that_was_given_up_on_brings_back_the_only_copy() {
    run(async {
        let (mut jet, folder, bytes) = (Jet::start(EAGER), TempDir::new().unwrap(), data(1, 20));
        let away = FolderDrop::join(&jet, folder.path()).await;
        let file = store(&*jet.cloud(Some(root(1))).await, &bytes).await;
        drop(away);
        restart_after(&mut jet, "UPDATE drops SET connected = 0, seen = 0");
        let index = index_of(&jet);
        until(|| !index.prepare("SELECT 1 FROM copies").unwrap().exists(()).unwrap()).await;

        let _back = FolderDrop::join(&jet, folder.path()).await;
        let cloud = jet.cloud(Some(root(1))).await;
        while fetch(&cloud, &file.id).await.is_err() {}
        assert_eq!(fetch(&cloud, &file.id).await.unwrap(), bytes);
    });
}

#[test]
fn the_blocks_of_a_stripe_that_a_crash_cut_short_are_repaired_as_replicas() {
    run(async {
        let (mut jet, mut puppets) = network(4).await;
        store(&*jet.cloud(Some(root(1))).await, &data(1, 20)).await;
        let begin_a_stripe = "
            INSERT INTO stripes (id, name, needed, parity, created) VALUES (1, zeroblob(16), 20, 0, unixepoch() * 1000 - 1);
            INSERT INTO members SELECT 1, row_number() OVER () - 1, id FROM blocks WHERE size > 16384;";
        restart_after(&mut jet, begin_a_stripe);
        assert_eq!(index_of(&jet).query_one("SELECT count(*) FROM members", (), |row| row.get(0)), Ok(20));

        puppets.pop();
        assert!(copies(&puppets).into_values().any(|count| count < 3));
        for puppet in &puppets {
            puppet.connect(&jet).await;
        }
        until(|| copies(&puppets).into_values().all(|count| count == 3)).await;
    });
}
