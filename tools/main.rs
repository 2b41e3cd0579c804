fn main() -> std::process::ExitCode {
    cmfs::run()
}
