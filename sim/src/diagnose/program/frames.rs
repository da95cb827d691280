//! Tells a program's own frames from those of its libraries and its language.

use brownout_model::trace::{Call, Frame};

use crate::case::source::{Origin, SourceFrame};

/// How many frames of a call are reported.
const MAX_FRAMES: usize = 24;
const STORE_FRAMES: usize = 3;
/// The code that calls a store on a path, by module and, for what is inlined, by file.
const HOST: [&str; 4] = [
    "brownout_sim::runner::",
    "brownout_sim::subject::path::OnPath",
    "src/runner/on_path/",
    "src/subject/path.rs",
];

const SYSTEM_LIBRARIES: &str = "libc libpthread libdl librt libstdc++ libc++ libgcc_s libasan \
    libtsan libffi ld-linux-x ld-linux-aarch ld-musl-x ld-musl-aarch";
/// These do what a script tells them to, so that one of their lines stands for any of the script's.
const INTERPRETERS_AND_TOOLS: &str = "python libpython pypy libpypy node libnode libuv bun deno \
    ruby libruby perl libperl php lua liblua luajit tclsh libtcl java libjava libjvm libnio beam \
    libSystem sh bash dash zsh ksh fish busybox coreutils awk gawk mawk cat cp dd install ln mkdir \
    mv rm rmdir sed tee touch truncate";
/// What a statically linked C library calls its functions, if not by a leading underscore.
const C_FUNCTIONS: &str = "write pwrite pwrite64 writev pwritev open open64 openat creat rename \
    renameat renameat2 link linkat symlink unlink unlinkat remove mkdir rmdir truncate ftruncate \
    ftruncate64 fsync fdatasync syscall fopen fopen64 fclose fflush fputs fwrite puts printf fprintf \
    dprintf vfprintf mkstemp new_do_write exit start_thread clone clone3";
const GO_PACKAGES: &str = "runtime syscall internal os io bufio bytes strings fmt log encoding \
    compress sync path testing";
const RUNTIME_NAMESPACES: [&str; 4] = ["std::", "core::", "alloc::", "golang.org/x/sys/"];
const RUNTIME_SOURCES: [&str; 4] = ["/rustc/", "/lib/rustlib/", "/include/c++/", "/usr/include/"];
const LIBRARY_SOURCES: [&str; 4] = ["/registry/src/", "/git/checkouts/", "/pkg/mod/", "/vendor/"];

fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|entry| entry == word)
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// A module's name without its version: `libpython` for `/usr/lib/libpython3.11.so.1.0`.
fn stem(module: &str) -> &str {
    let name = file_name(module);
    name.split(|c: char| c == '.' || c.is_ascii_digit())
        .next()
        .unwrap_or(name)
        .trim_end_matches('-')
}

fn is_runtime(module: &str) -> bool {
    listed(SYSTEM_LIBRARIES, stem(module))
        || listed(INTERPRETERS_AND_TOOLS, stem(module))
        || module.contains("/lib-dynload/")
}

pub(super) fn origin(Frame { function, file, module, .. }: &Frame) -> Origin {
    let function = function.as_deref().unwrap_or_default().trim_start_matches('<');
    let is_in =
        |places: [&str; 4]| places.iter().any(|p| file.as_ref().is_some_and(|f| f.contains(p)));
    let go_package = function.split_once(['.', '/']).map(|(package, _)| package);
    let is_runtime = is_runtime(module)
        || is_in(RUNTIME_SOURCES)
        || RUNTIME_NAMESPACES.iter().any(|namespace| function.starts_with(namespace))
        || go_package.is_some_and(|package| listed(GO_PACKAGES, package))
        || (file.is_none() && (function.starts_with('_') || listed(C_FUNCTIONS, function)));
    let is_shared =
        module.contains(".so") && (module.starts_with("/usr/") || module.starts_with("/lib"));
    match (is_runtime, is_shared || is_in(LIBRARY_SOURCES)) {
        (true, _) => Origin::Runtime,
        (false, true) => Origin::Library,
        (false, false) => Origin::Program,
    }
}

/// Innermost first.
pub(super) fn of_call(call: &Call) -> Vec<Frame> {
    call.stack.as_ref().map(|stack| stack.frames(|module| !is_runtime(module))).unwrap_or_default()
}

/// `None` for a frame with no name.
pub(super) fn reported(frame: &Frame) -> Option<SourceFrame> {
    Some(SourceFrame {
        function: frame.function.clone()?,
        file: frame.file.clone(),
        line: frame.line,
        module: file_name(&frame.module).to_owned(),
        origin: origin(frame),
    })
}

/// The frames of a call that have names: the program's own first, and then innermost first.
pub(crate) fn source(call: &Call) -> Vec<SourceFrame> {
    let mut frames: Vec<_> = of_call(call).iter().filter_map(reported).collect();
    frames.sort_by_key(|frame| frame.origin);
    frames.truncate(MAX_FRAMES);
    frames
}

/// The frames of a store on a path, innermost first: neither the runtime's nor the simulator's.
pub(crate) fn store_frames(call: &Call) -> Vec<Frame> {
    let is_host = |frame: &Frame| {
        let mut names = frame.function.iter().chain(&frame.file);
        names.any(|name| HOST.iter().any(|part| name.contains(part)))
    };
    let frames = of_call(call).into_iter().take_while(|frame| !is_host(frame));
    frames
        .filter(|it| it.function.is_some() && origin(it) != Origin::Runtime)
        .take(MAX_FRAMES)
        .collect()
}

/// Where such a store made a call: the innermost frames, and the first that is no library's.
pub(crate) fn store_source(call: &Call) -> Vec<SourceFrame> {
    let mut frames: Vec<_> = store_frames(call).iter().filter_map(reported).collect();
    let own = frames.iter().position(|frame| frame.origin == Origin::Program);
    let own = own.filter(|&at| at >= STORE_FRAMES).map(|at| frames.remove(at));
    frames.into_iter().take(STORE_FRAMES).chain(own).collect()
}

/// The name of the executable or library that asked the C library for the call.
pub(crate) fn made_by(call: &Call) -> Option<String> {
    let caller = of_call(call).into_iter().find(|f| !listed(SYSTEM_LIBRARIES, stem(&f.module)))?;
    Some(file_name(&caller.module).to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_frame_has_its_origin() {
        use Origin::*;
        let registry = "/home/u/.cargo/registry/src/index/fjall-3.1.0/src/file.rs";
        for (function, file, module, expected) in [
            ("save", Some("/src/store.c"), "/src/app", Program),
            ("save", None, "/src/app", Program),
            ("remove", Some("/src/store.c"), "/src/app", Program),
            ("remove", None, "/src/app", Runtime),
            ("__write", None, "/usr/lib/x86_64-linux-gnu/libc.so.6", Runtime),
            ("sqlite3_step", None, "/usr/lib/x86_64-linux-gnu/libsqlite3.so.0", Library),
            ("fjall::file::rewrite", Some(registry), "/src/app", Library),
            ("<std::fs::File as std::io::Write>::write", None, "/src/app", Runtime),
            ("os.(*File).Write", None, "/src/app", Runtime),
            ("internal/poll.(*FD).Write", None, "/src/app", Runtime),
            ("main.save", None, "/src/app", Program),
            ("go.etcd.io/bbolt.(*Tx).write", None, "/src/app", Program),
            ("os_write", Some("posixmodule.c"), "/opt/lib/libpython3.11.so.1.0", Runtime),
        ] {
            let (function, file) = (Some(function.to_owned()), file.map(str::to_owned));
            let frame = Frame { function, file, module: module.to_owned(), ..Frame::default() };
            assert_eq!(origin(&frame), expected, "{frame:?}");
        }
    }
}
