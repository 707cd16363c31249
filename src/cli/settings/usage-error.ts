/** The command line or a setting is wrong. The program exits with status 2. */
export class UsageError extends Error {}
