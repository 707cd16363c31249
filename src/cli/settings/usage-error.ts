/** The command was asked for wrongly. It ends with status 2. */
export class UsageError extends Error {}
