//! Imports run one way, and nothing that runs on a Jet or a Drop can reach a file key.
#![cfg(not(target_arch = "wasm32"))]

use std::{fs, path::Path};

/// Each module, and the modules that it must not name.
const FORBIDDEN: &[(&str, &[&str])] = &[
    ("format", &["keys", "host", "protocol", "cloud", "drop", "jet", "native", "web"]),
    ("inventory", &["keys", "host", "protocol", "cloud", "drop", "jet", "native", "web"]),
    ("keys", &["protocol", "cloud", "drop", "jet", "native", "web"]),
    ("host", &["keys", "protocol", "cloud", "drop", "jet", "native", "web"]),
    ("protocol", &["keys", "jet", "native", "web"]),
    ("drop", &["keys", "cloud", "jet", "native", "web"]),
    ("native", &["keys", "cloud", "jet", "web"]),
    ("jet", &["keys", "web"]),
    ("cloud", &["jet", "native", "web"]),
];

fn sources(folder: &Path) -> Vec<(String, String)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: &Path| vec![(path.display().to_string(), fs::read_to_string(path).unwrap())];
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { read(&path) }).collect()
}

#[test]
fn no_module_imports_one_that_it_must_not() {
    for (module, forbidden) in FORBIDDEN {
        let sources = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module));
        assert!(!sources.is_empty());
        for ((path, source), other) in
            sources.iter().flat_map(|source| forbidden.iter().map(move |other| (source, other)))
        {
            let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
            let names_it = |line: &str| {
                line.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':')
                    .any(|path| path.strip_prefix("crate::").unwrap_or(path).starts_with(&format!("{other}::")))
            };
            assert!(!code.into_iter().any(names_it), "{path} imports {other}");
        }
    }
}
