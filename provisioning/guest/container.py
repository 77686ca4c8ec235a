#!/usr/bin/python3 -BEs
"""
container.py REQUEST: starts the project's dev container with the reference CLI, and builds it first if its inputs have
changed. REQUEST and the result are the JSON that src/supervisor/container.ts describes. Progress goes to standard error.
"""
import json, os, re, subprocess, sys
from container_inputs import compose_files, digest_of, inputs_of, read_config

RUN = "/run/vibebox"
STATE = f"{RUN}/container"
KEPT = "/var/lib/vibebox/container"
TRUST = f"{RUN}/shares/trust"
LABEL = "devcontainer.local_folder"
# These describe the guest, or the one process that printed them.
GUEST_ONLY = {"PATH", "HOME", "USER", "LOGNAME", "SHELL", "PWD", "OLDPWD", "SHLVL", "_", "pnpm_config_store_dir"}
# The CLI's own stack, the commands that it runs, and the lookups that it can do without.
NOISE = re.compile(r"\s+at .*[\d)]$|Start: Run|Error: Command failed|@devcontainers/cli|Failed to fetch control manifest|Path '.*' for input|Error fetching image details")

request = json.loads(sys.argv[1])
project, config_path = request["project"], request.get("config") or f"{KEPT}/devcontainer.json"
result = {"inputs": [config_path] if "config" in request else []}
CLI_OPTIONS = ["--workspace-folder", project, "--mount-workspace-git-root=false", "--docker-path", f"{RUN}/container-docker.sh"]
# The CLI takes a file with any other name only in this second way.
CLI_OPTIONS += ["--config" if os.path.basename(config_path).lstrip(".") == "devcontainer.json" else "--override-config", config_path]


class Failure(Exception):
    pass


def output(*args, **options):
    done = subprocess.run(args, stdout=subprocess.PIPE, stdin=None if "input" in options else subprocess.DEVNULL, **options)
    if done.returncode:
        raise Failure(f"`{' '.join(args[:3])}` failed with code {done.returncode}")
    return os.fsdecode(done.stdout)


def write_as_root(path, text):
    output("sudo", "sh", "-c", 'cat >"$0"', path, input=os.fsencode(text))


def cli(command, *args):
    """Returns the CLI's answer. Its log is passed on, and the last error in it explains a failure."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    child = subprocess.Popen(["devcontainer", command, *CLI_OPTIONS, *args], **streams)
    errors, answer = [], {}
    for raw in child.stdout:
        line = re.sub(r"^\[[\dTZ:.-]+\] |\x1b\[[\d;]*m", "", raw.decode(errors="replace")).rstrip()
        if line.startswith('{"outcome":'):
            answer = json.loads(line)
        elif not NOISE.match(line):
            print(line, file=sys.stderr, flush=True)
            if re.search(r"(?i)\berror\b|failed|not found|denied|refused|unhealthy|exited", line):
                errors = [*errors[-1:], line.strip()[:300]]
    if child.wait():
        causes = dict.fromkeys(errors or [answer.get("description"), answer.get("message")])
        raise Failure("; ".join(filter(None, causes)).rstrip(".") or f"the CLI failed with code {child.returncode}")
    return answer


def compose_builds(config):
    files = compose_files(config, os.path.dirname(config_path))
    if not files:
        return []
    result["inputs"] += files
    # If compose cannot read the files, `up` says why. initializeCommand may also have yet to make one.
    done = subprocess.run(["docker", "compose", *(word for file in files for word in ("-f", file)), "config", "--format=json"], capture_output=True)
    builds = [service["build"] for service in json.loads(done.stdout or "{}").get("services", {}).values() if "build" in service]
    return [(os.path.join(build["context"], build.get("dockerfile", "Dockerfile")), build["context"]) for build in builds]


def read_kept():
    if not os.path.exists(f"{KEPT}/built.json"):
        return {}
    with open(f"{KEPT}/built.json", encoding="utf-8") as file:
        return json.load(file)


def write_kept(name, value):
    with open(f"{KEPT}/{name}.new", "w", encoding="utf-8") as file:
        json.dump(value, file)
        file.flush()
        os.fsync(file)
    os.replace(f"{KEPT}/{name}.new", f"{KEPT}/{name}")


def project_path_in(container, workspace):
    root = f"/proc/{container['State']['Pid']}/root"
    places = [workspace]
    for mount in container["Mounts"]:
        relative = os.path.relpath(os.path.realpath(project), os.path.realpath(mount["Source"]))
        if mount["Type"] == "bind" and not relative.startswith(".."):
            places.append(os.path.normpath(os.path.join(mount["Destination"], relative)))
    is_project = lambda place: subprocess.run(["sudo", "test", root + place, "-ef", project]).returncode == 0
    return next(filter(is_project, places), project)


def publish_environment(variables):
    """`enter` lays these over the variables that the host sends with each command, which may change meanwhile."""
    write_as_root(f"{STATE}/environment", "".join(f"{name}={value}\0" for name, value in variables.items()))


def join(container, user):
    """Makes `enter` work. Returns the user's account, what the image lacks, and the variables for lifecycle commands."""
    pid = container["State"]["Pid"]
    own = dict(entry.split("=", 1) for entry in container["Config"]["Env"] or [] if "=" in entry)
    own.setdefault("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
    wanted = {"pid": pid, "user": user, "shares": request["shares"], "files": request["files"], "search_path": own["PATH"]}
    found = json.loads(output("sudo", "python3", "-BEs", f"{RUN}/container_mounts.py", input=json.dumps(wanted).encode()))
    account = found["account"]
    with open(f"/proc/{pid}/cgroup", encoding="utf-8") as file:
        cgroup = "/sys/fs/cgroup" + file.read().strip().rpartition("::")[2]
    namespace = output("sudo", "stat", "-Lc%i", f"/proc/{pid}/ns/mnt").strip()
    write_as_root(f"{STATE}/target", f"{pid} {namespace} {cgroup}\n{account['uid']} {' '.join(map(str, account['groups']))}\n")
    with open(f"{TRUST}/variables.json", encoding="utf-8") as file:
        trust = json.load(file)
    given = {name: value for name, value in os.environ.items() if name not in GUEST_ONLY}
    variables = {
        **given,
        **{"HOME": account["home"], "USER": account["name"], "LOGNAME": account["name"], "SHELL": account["shell"]},
        **trust,
        **own,
        **{name: given[name] for name in request["kept"] if name in given},
        "VIBEBOX_PYTHON": f"{RUN}/guest-python.sh",
        # Claude Code refuses to skip its prompts for root, unless it is told that this is a sandbox.
        **({"IS_SANDBOX": "1"} if account["uid"] == 0 else {}),
    }
    variables["PATH"] = with_vibebox_path(own["PATH"], account["home"])
    if account["uid"] != os.getuid():
        # The host's `vibebox git` works in these as the guest's user, and the container's user writes there too.
        rule = f"u:{os.getuid()}:rwX,u:{account['uid']}:rwX"
        output("sudo", "sh", "-c", f"[ ! -d $0 ] || setfacl -R -m {rule} -d -m {rule} $0", "/var/lib/vibebox/git")
    return account, found["lacks"], variables


def with_vibebox_path(path, home):
    """The image's own tools come before the shared ones, and only the wrappers before those."""
    first, last = [f"{RUN}/launchers", f"{STATE}/bin"], [f"{home}/.local/share/mise/shims", f"{home}/.local/bin", f"{RUN}/bin"]
    return ":".join(dict.fromkeys([*first, *(folder for folder in path.split(":") if folder != f"{RUN}/bin"), *last]))


def forward_service_ports(config, container):
    """A port such as "db:5432" gets a listener in the guest, which is then published like any other."""
    owner = container["Config"]["Labels"].get("com.docker.compose.project")
    for service, port in (entry.split(":", 1) for entry in config.get("forwardPorts", []) if owner and ":" in str(entry)):
        filters = [f"--filter=label=com.docker.compose.{label}" for label in (f"project={owner}", f"service={service}")]
        for other in output("docker", "ps", "-q", *filters).split()[:1]:
            address = output("docker", "inspect", "-f", "{{range .NetworkSettings.Networks}}{{.IPAddress}} {{end}}", other).split()
            unit = f"vibebox-port-{port}"
            subprocess.run(["sudo", "systemctl", "stop", f"{unit}.socket", f"{unit}.service"], capture_output=True)
            listen = f"--socket-property=ListenStream=127.0.0.1:{port}"
            # This fails if compose publishes the port itself, which is as good.
            for target in address[:1]:
                proxy = ["/usr/lib/systemd/systemd-socket-proxyd", f"{target}:{port}"]
                subprocess.run(["sudo", "systemd-run", "--collect", f"--unit={unit}", listen, *proxy], capture_output=True)


def start():
    prepare = f"rm -f ready target environment; mkdir -p bin; install -d -o {os.getuid()} {KEPT}"
    # Root in the last container may have replaced files there, such as an agent's state.
    output("sudo", "find", os.path.expanduser("~"), "-maxdepth", "1", "-type", "f", "-uid", "0", "-exec", "chown", f"{os.getuid()}:{os.getgid()}", "{}", "+")
    output("sudo", "sh", "-ec", f"cd {STATE}; {prepare}; [ ! -L ../bin/git ] || ln -sf ../../bin/git bin/; mount --make-rshared /")
    if "image" in request:
        write_kept("devcontainer.json", {"image": request["image"]})
    try:
        config = read_config(config_path)
    except (OSError, ValueError) as error:
        raise Failure(f"cannot read {os.path.relpath(config_path, project)}: {getattr(error, 'strerror', error)}") from error
    inputs = inputs_of(config_path, config, compose_builds(config))
    result["inputs"] = [path for path in inputs if not path.startswith(KEPT)]
    kept = read_kept()
    is_current = kept.get("digest") == digest_of(inputs)
    output(f"{RUN}/registry-logins.sh")
    output("sudo", "systemctl", "start", "docker")
    if not is_current:
        write_kept("built.json", {**kept, "digest": None})
        # A service that the compose file no longer has would keep its ports. Volumes stay.
        owners = [f"{LABEL}={project}", *([f"com.docker.compose.project={kept['compose']}"] if kept.get("compose") else [])]
        old = {name for owner in owners for name in output("docker", "ps", "-aq", f"--filter=label={owner}").split()}
        if old:
            output("docker", "rm", "--force", *old)
    has_lock = os.path.exists(os.path.join(os.path.dirname(config_path), "devcontainer-lock.json"))
    up = cli("up", "--skip-post-create", "--default-user-env-probe=none", *([] if has_lock else ["--no-lockfile"]))
    container = json.loads(output("docker", "inspect", up["containerId"]))[0]
    if not container["State"]["Running"]:
        raise Failure(f"the container ended at once, with code {container['State']['ExitCode']}")
    account, lacks, variables = join(container, up["remoteUser"])
    publish_environment(variables)
    which = ["--container-id", up["containerId"]]
    built = {"digest": digest_of(inputs), "compose": up.get("composeProjectName")}
    # The CLI never repeats a creation command, so after one has failed, the next start makes a new container.
    write_kept("built.json", built if is_current else {**built, "digest": None})
    cli("run-user-commands", *which)
    write_kept("built.json", built)
    probed = output("devcontainer", "exec", *CLI_OPTIONS, *which, "cat", "/proc/self/environ")
    variables = dict(entry.split("=", 1) for entry in probed.split("\0") if "=" in entry)
    variables["PATH"] = with_vibebox_path(variables["PATH"], account["home"])
    is_own = lambda name: name not in ("PWD", "OLDPWD", "SHLVL", "_", "TERM") and variables[name] != os.environ.get(name)
    publish_environment({name: value for name, value in variables.items() if is_own(name)})
    forward_service_ports(config, container)
    workspace = up["remoteWorkspaceFolder"]
    for name, text in [("home", account["home"]), ("shell", "/bin/sh" if "bash" in lacks else "/bin/bash"), ("ready", workspace)]:
        write_as_root(f"{STATE}/{name}", text)
    return {"id": container["Id"], "pid": container["State"]["Pid"], "workspace": workspace, "project": project_path_in(container, workspace), "lacks": lacks}


try:
    result["running"] = start()
except Failure as failure:
    result["failure"] = str(failure)
print(json.dumps(result))
