import type { Readable } from 'node:stream';
import type { Writable } from 'node:stream';

export declare interface AcceptOptions {
    /** The default is all held changes. */
    paths?: string[];
}

export declare interface AcceptResult {
    files: FileChange[];
    /** These stay held, since the host has changed them too, and the two changes do not merge. */
    conflicts: string[];
    notWritten: {
        path: string;
        reason: string;
    }[];
}

/** "idle" until its first prompt, and "waiting" when it has asked a question or finished its turn. */
export declare type AgentState = "working" | "waiting" | "idle";

export declare interface ApplyOptions {
    /** Writes conflict markers instead of failing. */
    markers?: boolean;
    /** Commits to this new branch, and leaves the files alone. */
    branch?: string;
    /** With `branch`: the message of the commit that gets the uncommitted work. */
    message?: string;
    /** Applies only these paths. An ignored file that is named here replaces the host's. */
    paths?: string[];
    /** Also applies the held changes, which are those to files that the host's tools run unasked. */
    accept?: boolean;
}

export declare interface ApplyResult {
    files: FileChange[];
    conflicts: string[];
    /** Paths that were not applied: masked paths, paths that checkpoints exclude, and paths that a branch cannot contain. */
    skipped: string[];
    /** Files that git ignores, of which the host keeps its own version. */
    ignored: string[];
    /** The held changes that were left for `accept`. */
    held: string[];
}

/** "unknown" where the record has a gap, as after a crash. */
export declare type Author = "guest" | "host" | "both" | "unknown";

export declare interface Checkpoint {
    id: number;
    name: string | null;
    reason: string;
    time: string;
    /** The checkpoint also contains the guest's disk. */
    machine: boolean;
}

export declare interface CheckpointOptions {
    name?: string;
    machine?: boolean;
}

export declare interface Diff {
    /** Null when no checkpoint differs. */
    checkpoint: Checkpoint | null;
    files: FileChange[];
    patch: string;
}

export declare interface DiffOptions {
    /** A checkpoint's name or id. The default is the newest checkpoint that differs from the project. */
    name?: string;
    /** A second checkpoint. Only the changes from `name` to this one are shown or undone. */
    to?: string;
    /** Leaves out the files that only the host changed. An undo then also leaves those alone that both changed. */
    guest?: boolean;
    /** The default is the whole project. */
    paths?: string[];
}

export declare interface DirectoryEntry {
    name: string;
    type: "file" | "directory" | "symlink" | "other";
    size: number;
}

export declare type ErrorCode = "aborted" | "approval_required" | "boot_failed" | "busy" | "cluster_failed" | "config_invalid" | "confirmation_required" | "conflict" | "disk_full" | "download_failed" | "git_failed" | "guest_failed" | "host_unready" | "image_failed" | "internal" | "not_found" | "project_refused" | "record_corrupt" | "sandbox_lost" | "timed_out" | "too_large" | "usage" | "version_mismatch";

export declare interface ExecOptions extends SpawnOptions {
    stdin?: string | Uint8Array;
    /** How much of each output is kept: 16 MiB unless set. */
    maxOutputBytes?: number;
}

export declare interface ExecResult {
    /** 128 + N for signal N. */
    exitCode: number;
    stdout: string;
    stderr: string;
    /** An output went past `maxOutputBytes`. */
    truncated: boolean;
}

/** What `vibebox explain --json` prints. */
export declare interface Explanation {
    project: {
        /** Null before the project's first use. */
        id: string | null;
        name: string;
        directory: string;
        /** The same as `directory`. */
        origin: string;
        guestPath: string;
        configPath: string;
        state: Session["state"];
    };
    resources: {
        cpuCount: number;
        ramMb: number;
        diskGb: number;
    };
    mounts: {
        host: string;
        guest: string;
        mode: "read-only" | "read-write";
        guarded: boolean;
        enforcedBy: "host";
    }[];
    masks: {
        path: string;
        rule: string;
        enforcedBy: "host";
    }[];
    network: {
        mode: "standard" | "open" | "allowlist" | "off";
        allow: string[];
        deny: string[];
        hostPorts: number[];
        ports: "auto" | PublishedPort[];
        published: PublishedPort[];
        enforcedBy: "host";
    };
    secrets: {
        name: string;
        hosts: string[];
        enforcedBy: "host";
    }[];
    environment: {
        tools: string[];
        packages: string[];
        setup: string;
        start: string;
        local: string[];
        passed: string[];
    };
    /** The dev container's file, or `box.image`. `inGuest` has what the specification applies to "the host", which here is the guest. */
    container: {
        file?: string;
        image?: string;
        problem?: string;
        ignored: {
            key: string;
            reason: string;
        }[];
        inGuest: string[];
    } | null;
    storage: Session["storage"] & {
        instance: string | null;
        cache: string;
        savedMemoryBudgetBytes: number;
    };
    /** The held changes. With `agent`, a new file in an agent's folder. */
    changes: {
        path: string;
        change: "created" | "modified" | "deleted";
        agent: boolean;
        time: string;
    }[];
    /** What needs `vibebox allow` before this config boots. */
    unapproved: string[];
    /** How the config file differs from the running sandbox, whose rules this report shows. */
    pending: string[];
    /** The file that each config key was set in. A joined list has several, and a key with its default has none. */
    sources: {
        key: string;
        file: string;
    }[];
    /** What the sandbox does not protect against. */
    limits: string[];
}

export declare interface FetchedBranch {
    /** The root of the host repository that received the branch. */
    repository: string;
    /** Such as "vibebox/main", or "vibebox-login/main" from the fork "login". */
    branch: string;
    commit: string;
    /** How the branch relates to that repository's HEAD. Resetting to a branch that is not "ahead" drops the host's own commits. */
    relation: "ahead" | "merged" | "diverged";
    /** The guest has this branch checked out, so its files contain the branch's work. */
    checkedOut: boolean;
    /** The first 100 paths in `box.hide` that the branch's commits touch, though the guest cannot read them. */
    hiddenFiles: string[];
    /** The first 100 paths that the branch's commits touch and that need a git filter, such as git-crypt, which the guest lacks. */
    filteredFiles: string[];
    /** The first 100 of the branch's commits that change a file which the host's tools run unasked, each as "id subject: paths". */
    heldCommits: string[];
}

export declare interface FileChange {
    /** Relative to the project's root. A folder's path ends in "/". */
    path: string;
    status: "added" | "modified" | "deleted";
    /** The host's own tools may run this file. */
    runsOnHost: boolean;
    linesAdded?: number;
    linesRemoved?: number;
    /** In a diff, a rename is an added file with `renamedFrom`, which has the line counts, and a deleted one with `renamedTo`. */
    renamedFrom?: string;
    renamedTo?: string;
    /** Who changed it since the checkpoint. Absent between two checkpoints other than those of one turn, and for a job. */
    changedBy?: Author;
    /** For a job: git ignores this file, so `apply` replaces the host's only when it is named. */
    ignored?: boolean;
    /** The host does not have this change, and gets it only when the user accepts it. */
    held?: boolean;
}

/**
 * A lease on a private copy of the project, with a VM and checkpoints of its own. Its `diff` and `undo` use those checkpoints.
 * `Jobs` compares it with the project, applies it and discards it, by its name.
 */
export declare interface Fork extends Omit<Sandbox, "directory" | "jobs" | "explain" | "agents" | "reset"> {
    readonly name: string;
}

export declare interface ForkOptions extends ProjectOptions {
    /** The fork is made on first use. */
    name: string;
    /** Makes the fork from the files of this checkpoint. It must not exist yet. */
    from?: string | number;
}

/** Read both outputs: the command blocks while either output is unread. */
export declare interface GuestProcess {
    stdin: Writable;
    stdout: Readable;
    stderr: Readable;
    exited: Promise<number>;
    /** If the guest hangs, `exited` fails with "guest_failed" 10 s after any signal except SIGUSR1 and SIGUSR2. */
    kill(signal?: "SIGHUP" | "SIGINT" | "SIGQUIT" | "SIGKILL" | "SIGUSR1" | "SIGUSR2" | "SIGTERM"): void;
}

/** Something in a project's sandbox, or in the named fork of it. */
export declare type InSandbox<T> = T & {
    fork?: string;
};

export declare interface Job {
    id: string;
    name: string | null;
    status: JobStatus;
    created: string;
    command?: string[];
    agent?: JobOptions["agent"];
    prompt?: string;
    /** Set for a fork, which is a job that a person drives. */
    fork?: true;
    /** The cluster that the job runs on. */
    on?: string;
    check: string | null;
    result: JobResult | null;
}

export declare interface JobDiff extends Pick<Diff, "files" | "patch"> {
    /** With private git: the job's commits that the project's branch lacks, newest first, each as "id subject". */
    commits: string[];
}

export declare type JobEvent = {
    time: string;
} & ({
    type: "queued" | "started" | "paused" | "resumed";
} | {
    type: "attempt";
    attempt: number;
} | {
    type: "output";
    stream: "stdout" | "stderr";
    text: string;
}
/** What an agent says, and each tool that it calls. `input` is the command, the file or the arguments, shortened. */
| {
    type: "message";
    text: string;
} | {
    type: "tool";
    name: string;
    input: string;
} | {
    type: "notice";
    text: string;
} | {
    type: "check";
    passed: boolean;
    exitCode: number;
} | ({
    type: "result";
} & JobResult));

export declare interface JobOptions {
    /** Either this, or `agent` and `prompt`. */
    command?: readonly string[];
    agent?: "claude" | "codex" | (string & {});
    prompt?: string;
    name?: string;
    /** A shell command that must succeed after the work. */
    check?: string;
    retries?: number;
    timeoutMs?: number;
    /** Runs the job on this cluster, which is a `clusters.NAME` in the user's own config. */
    on?: string;
}

export declare interface JobResult {
    status: "succeeded" | "failed" | "cancelled" | "timed-out" | "interrupted";
    exitCode: number | null;
    filesChanged: string[];
    check: "passed" | "failed" | null;
    durationMs: number;
    error: string | null;
    /** The agent's last message, if it wrote one. */
    message?: string;
    /** The tokens of all the job's attempts, as the agent counted them. */
    usage?: TokenUsage;
}

/** `job` is a job's name, its id, or the start of its id. */
export declare interface Jobs {
    run(options: JobOptions): Promise<Job>;
    list(): Promise<Job[]>;
    get(job: string): Promise<Job>;
    /** Starts at the first event. Unless `follow` is false, continues until the job's result. */
    events(job: string, options?: {
        follow?: boolean;
        signal?: AbortSignal;
    }): AsyncIterable<JobEvent>;
    wait(job: string, options?: {
        signal?: AbortSignal;
    }): Promise<JobResult>;
    pause(job: string): Promise<void>;
    resume(job: string): Promise<void>;
    cancel(job: string): Promise<void>;
    /** Queues a new job that continues from this job's work, and its agent's conversation. */
    retry(job: string, instruction?: string): Promise<Job>;
    diff(job: string, options?: {
        paths?: string[];
    }): Promise<JobDiff>;
    /** Merges the project's newer work into a fork. */
    update(fork: string, options?: UpdateOptions): Promise<UpdateResult>;
    apply(job: string, options?: ApplyOptions): Promise<ApplyResult>;
    /**
     * Work that was never applied is kept for 14 days, in a folder that `onMessage` names. With private git, this fails and
     * deletes nothing if the job's commits cannot be saved. `force` deletes the job without them.
     */
    discard(job: string, options?: {
        force?: boolean;
    }): Promise<void>;
}

/** Only a fork is "open", and it stays so until it is discarded. */
export declare type JobStatus = "open" | "queued" | "running" | "paused" | JobResult["status"];

/** The most recently used first. */
export declare const listSessions: () => Promise<Session[]>;

/** A line of `vibebox logs --json`. */
export declare type LogEntry = {
    time: string;
} & ({
    source: "supervisor" | "console";
    text: string;
} | {
    source: "network";
    verdict: "allowed" | "refused" | "failed";
    host: string;
    /** Absent for a name that was refused at lookup. */
    port?: number;
    address?: string;
    /** For a refused request. The path has no query. */
    method?: string;
    path?: string;
    /** Set for a refusal that gave no notice, such as an agent's telemetry. */
    quiet?: boolean;
    reason?: string;
    /** The setting that would allow the connection, or the change to make. */
    fix?: string;
    /** The argument for `vibebox network allow`, if that would allow it. */
    toAllow?: string;
} | {
    source: "mcp";
    tool: string;
    arguments: Record<string, unknown>;
    /** "started" comes first, so that a call that never returns is on record too. */
    outcome: string;
    durationMs?: number;
});

export declare interface LogOptions {
    /** "supervisor" and "console" unless set. */
    sources?: LogEntry["source"][];
    /** Keeps yielding new entries until the caller leaves the loop. */
    follow?: boolean;
    /** Ends the loop, which then fails with "aborted". */
    signal?: AbortSignal;
}

/** Makes the fork if needed, starts its sandbox, and keeps that running until `close`. */
export declare function openFork(options: ForkOptions): Promise<Fork>;

/** A project's checkpoints, jobs, rules and logs. Boots nothing. */
export declare const openProject: (options: ProjectOptions) => Promise<Project>;

/** Starts the project's sandbox if needed, and keeps it running until `close`. */
export declare function openSandbox(options: ProjectOptions): Promise<Sandbox>;

/** A sandbox on a new, empty project, with no mounts and no tools unless its config says so. `close` deletes both. */
export declare function openThrowawaySandbox(options?: ThrowawayOptions): Promise<Sandbox>;

/** What can be done for a project without a running VM. */
export declare interface Project {
    readonly directory: string;
    readonly jobs: Jobs;
    checkpoint(options?: CheckpointOptions): Promise<Checkpoint>;
    checkpoints(): Promise<Checkpoint[]>;
    /** The newest first. `job` names a job or a fork, in place of this sandbox. */
    turns(options?: {
        job?: string;
    }): Promise<Turn[]>;
    diff(options?: DiffOptions): Promise<Diff>;
    undo(options?: UndoOptions): Promise<UndoResult>;
    /** Writes held changes to the project, with no question. The host's tools may then run them, so read `diff` first. */
    accept(options?: AcceptOptions): Promise<AcceptResult>;
    explain(): Promise<Explanation>;
    /** The agents that run in the project's sandbox and in its forks. */
    agents(): Promise<InSandbox<RunningAgent>[]>;
    /** Gives the agent that runs on a terminal its next prompt, and returns it as it was before. Fails with "not_found" if none does. */
    say(text: string, options?: SayOptions): Promise<RunningAgent>;
    /** The oldest first. */
    logs(options?: LogOptions): AsyncIterable<LogEntry>;
    /** Stops the VM for all its clients. */
    stop(options?: {
        powerOff?: boolean;
    }): Promise<void>;
    /** Deletes the sandbox, with any commits that only the guest has. The project's files stay. */
    reset(): Promise<void>;
}

export declare interface ProjectOptions {
    /** A folder in the project. */
    directory: string;
    /** Another config file inside the project, relative to `directory`. */
    config?: string;
    /** Receives the progress lines and notices that the command line would print. */
    onMessage?: (line: string) => void;
}

export declare interface PublishedPort {
    host: number;
    guest: number;
}

export declare interface RefusedHost {
    host: string;
    time: string;
}

/** The guest reports this, so it is for display only. */
export declare interface RunningAgent {
    name: string;
    state: AgentState;
    /** Whether a terminal or a program is connected to it. */
    attached: boolean;
}

/** A lease: the VM stays up until `close`. Paths are absolute guest paths, or relative to the project's root. */
export declare interface Sandbox extends Project {
    readonly id: string;
    readonly guestPath: string;
    exec(command: readonly string[], options?: ExecOptions): Promise<ExecResult>;
    spawn(command: readonly string[], options?: SpawnOptions): GuestProcess;
    /** Up to 256 MiB. */
    readFile(path: string): Promise<Buffer>;
    /** Creates any missing parent folders. */
    writeFile(path: string, content: string | Uint8Array): Promise<void>;
    listDirectory(path?: string): Promise<DirectoryEntry[]>;
    ports(): Promise<PublishedPort[]>;
    /** With `box.git = "private"`: brings the guest's branches to the host, as `vibebox git fetch` does. */
    fetchBranches(): Promise<FetchedBranch[]>;
    /** With `box.git = "private"`: the commits and stashes that `reset` would lose, each as "id subject". */
    unfetchedCommits(): Promise<string[]>;
    /** Keeps the VM up after `close`, until `stop`, as `vibebox start` does. */
    keepRunning(): Promise<void>;
    close(): Promise<void>;
}

export declare interface SayOptions {
    /** Needed only if several agents are waiting. */
    agent?: string;
}

export declare interface Session {
    id: string;
    name: string;
    directory: string;
    state: "starting" | "running" | "suspended" | "stopped";
    clients: number;
    agents: InSandbox<RunningAgent>[];
    /** The jobs and the forks, the oldest first. */
    jobs: SessionJob[];
    ports: InSandbox<PublishedPort>[];
    /** The last 10 of each running sandbox. */
    refusedHosts: InSandbox<RefusedHost>[];
    /** An ISO 8601 time. */
    lastActive: string;
    /** The project's folder is no longer at `directory`. */
    gone: boolean;
    /** Its disk was made from an older base image than a new one would be. `vibebox upgrade` changes that. */
    oldImage: boolean;
    storage: {
        /** The sum of `parts`. A base image counts once the cache no longer contains it. */
        diskBytes: number;
        savedMemoryBytes: number;
        parts: {
            sandboxBytes: number;
            checkpointBytes: number;
            jobBytes: number;
        };
    };
}

export declare interface SessionJob extends Pick<Job, "id" | "name" | "status" | "fork" | "on"> {
    /** For a fork: its own sandbox's state and clients. */
    state?: Session["state"];
    clients?: number;
}

export declare interface SpawnOptions {
    /** An absolute guest path, or a path relative to the project's root. */
    cwd?: string;
    env?: Record<string, string>;
    /** Ends the command, which then fails with "timed_out". */
    timeoutMs?: number;
    /** Ends the command, which then fails with "aborted". */
    signal?: AbortSignal;
}

export declare interface ThrowawayOptions {
    /** The text of the sandbox's vibebox.toml. It may restrict the defaults. Wider access needs approval, so it fails. */
    config?: string;
    onMessage?: (line: string) => void;
}

export declare interface TokenUsage {
    /** Includes `cachedInputTokens`. */
    inputTokens: number;
    cachedInputTokens: number;
    outputTokens: number;
}

/** The receipt of one turn of an agent. The host records it, except for `agent` and `prompt`, which the guest reports. */
export declare interface Turn {
    /** The id of the checkpoint before the turn. In `diff` and `undo`, "ID.end" names the files as the turn left them. */
    checkpoint: number;
    agent: string;
    /** Its first 2,000 characters. Empty if no hook reported it. */
    prompt: string;
    started: string;
    /** Null while the turn goes on, and after a crash. */
    ended: string | null;
    /** The first 500 files that changed meanwhile, and how many there were. `changedBy` tells the user's own edits apart. */
    files: FileChange[];
    totalFiles: number;
    /** Like each list below, at most 200: the changes that wait for `accept`. */
    held: string[];
    /** The secret files that the guest read without their secrets, or wrote. */
    redacted: string[];
    /** The bytes include those of TLS. */
    hosts: {
        host: string;
        port: number;
        bytesSent: number;
        bytesReceived: number;
    }[];
    refused: {
        host: string;
        port?: number;
        toAllow?: string;
        count: number;
    }[];
    /** The names of the secrets that the gateway put into a request. */
    secrets: string[];
    /** The job's pod recorded it. Its checkpoint stayed there, so only the job's whole work has a diff. */
    onCluster?: boolean;
}

export declare interface UndoOptions extends DiffOptions {
    /** Also restores the guest's disk, which stops the sandbox. */
    machine?: boolean;
}

export declare interface UndoResult {
    checkpoint: Checkpoint | null;
    /** The checkpoint taken just before the undo, so that the undo can be undone. Null when there was nothing to do. */
    safety: Checkpoint | null;
    files: FileChange[];
    notRestored: {
        path: string;
        reason: string;
    }[];
}

export declare interface UpdateOptions {
    /** Writes conflict markers in the fork instead of failing. */
    markers?: boolean;
}

export declare interface UpdateResult {
    /** What changed in the fork. */
    files: FileChange[];
    conflicts: string[];
    /** The project's newer files that are too large to be brought in. */
    skipped: string[];
}

/** An expected failure: what happened, and what to do next. */
export declare class VibeboxError extends Error {
    readonly name = "VibeboxError";
    readonly code: ErrorCode;
    readonly hint: string | undefined;
    readonly details: string[];
    constructor(code: ErrorCode, message: string, hint?: string, details?: string[]);
}

export { }
