//! Starts Jets, and honest Clouds and Drops.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::Path,
    process::{Child, Command, Stdio},
    rc::Rc,
    time::Duration,
};

use safecloud_wasm::{
    JetAddress, Result,
    cloud::{Cloud, ConnectOptions, Content, FileInfo, NewTrack, ReadOptions, Reference, Source, StoreOptions},
    format::{MIN_CHUNK_SIZE, sha256},
    host::{Host, Plaintext},
    keys::Root,
    native::{self, WebSocketDialer},
};
use tempfile::TempDir;

pub const CHUNK: usize = MIN_CHUNK_SIZE;

/// Runs a test on the one thread that Clouds and Drops need. The limit only turns a hang into a failure.
pub fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let bounded = async { tokio::time::timeout(Duration::from_secs(120), test).await.expect("the test hung") };
    tokio::task::LocalSet::new().block_on(&runtime, bounded);
}

pub async fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub struct Jet {
    pub process: Child,
    pub authority: String,
    #[allow(dead_code, reason = "the folder lasts as long as this, and the benchmarks read it")]
    pub data: TempDir,
}

/// `JET_BINARY` names another build, such as a release's.
pub fn safecloud() -> Command {
    Command::new(std::env::var_os("JET_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_safecloud").into()))
}

pub fn launch(data: &Path, flags: &[&str]) -> (Child, String) {
    launch_with(safecloud(), data, flags)
}

pub fn launch_with(mut command: Command, data: &Path, flags: &[&str]) -> (Child, String) {
    command.args(["jet", "--listen", "127.0.0.1:0", "--log-level", "warn", "--data"]).arg(data).args(flags);
    let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
    let ready = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (process, ready.strip_prefix("listening on http://").unwrap().to_owned())
}

impl Jet {
    pub fn start(flags: &[&str]) -> Self {
        let data = TempDir::new().unwrap();
        let (process, authority) = launch(data.path(), flags);
        Self { process, authority, data }
    }

    pub fn host(&self) -> Host {
        native::host(WebSocketDialer(JetAddress::parse(&format!("http://{}", self.authority)).unwrap()))
    }

    pub async fn cloud(&self, root: Option<Root>) -> Rc<Cloud> {
        Rc::new(Cloud::connect(self.host(), ConnectOptions { root, ..ConnectOptions::default() }).await.unwrap())
    }

    fn get(&self, path: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(&self.authority).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    /// A figure from `/metrics`.
    pub fn metric(&self, name: &str) -> u64 {
        self.get("/metrics")
            .lines()
            .find_map(|line| line.strip_prefix(&format!("safecloud_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    }

    fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.get("/status")).unwrap()
    }

    pub fn peer_address(&self) -> String {
        self.status()["peerAddress"].as_str().unwrap().to_owned()
    }

    pub fn peers(&self) -> u64 {
        self.status()["peers"].as_u64().unwrap()
    }
}

impl Drop for Jet {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

pub fn root(number: u8) -> Root {
    Root::from_bytes(&[number; 32]).unwrap()
}

/// So many chunks of bytes that differ with the seed.
pub fn data(seed: u8, chunks: usize) -> Vec<u8> {
    (0..chunks * CHUNK / 32).flat_map(|i| sha256(&[&[seed], &i.to_be_bytes()])).collect()
}

pub async fn try_store(cloud: &Cloud, bytes: &[u8], version_of: Option<Reference>) -> Result<FileInfo> {
    let content = Content::Tracks(vec![NewTrack {
        name: "data".to_owned(),
        source: Source::Rereadable(Rc::new(Plaintext::copy_of(bytes))),
        media: None,
    }]);
    cloud
        .store(content, StoreOptions { chunk_size: Some(CHUNK as u64), version_of, ..StoreOptions::default() }, &|_| {})
        .await
}

pub async fn store(cloud: &Cloud, bytes: &[u8]) -> FileInfo {
    try_store(cloud, bytes, None).await.unwrap()
}

pub fn named(text: &str) -> Reference {
    Reference::parse(text, None).unwrap()
}

pub async fn fetch(cloud: &Rc<Cloud>, text: &str) -> Result<Vec<u8>> {
    let (mut reader, mut bytes) = (cloud.read(&named(text), ReadOptions::default()).await?, Vec::new());
    while let Some(piece) = reader.next().await? {
        bytes.extend(piece.to_vec());
    }
    Ok(bytes)
}
