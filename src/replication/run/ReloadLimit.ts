/** The most loads that may follow each other without progress. */
const MOST_LOADS_IN_A_ROW = 10
/** Loading the same snapshot again sooner than this is no progress, whatever was read in between. */
const SHORTEST_USEFUL_LOAD_MILLIS = 60_000

/** Which snapshot a load is of, and when it started. */
interface Load {
  readonly snapshot: string
  readonly epochMillis: number
}

/**
 * Counts the loads of a snapshot since the last progress, so that a run fails rather than load for ever. That would
 * happen with a source that is trimmed faster than it can be loaded, or that keeps publishing what cannot be applied.
 */
export class ReloadLimit {
  private loadsInARow = 0
  private lastLoad: Load | undefined
  private isRepeating = false

  /** Whether the run has to give up instead of loading again. */
  get isReached(): boolean {
    return this.loadsInARow >= MOST_LOADS_IN_A_ROW
  }

  /** Counts a load. A caller that knows which snapshot it loads says so, and a quick repeat is then noticed. */
  noteLoad(load?: Load): void {
    const last = this.lastLoad
    this.isRepeating = load !== undefined
      && load.snapshot === last?.snapshot
      && load.epochMillis - last.epochMillis < SHORTEST_USEFUL_LOAD_MILLIS
    this.lastLoad = load
    this.loadsInARow++
  }

  /** Starts the count again, unless the last load was a quick repeat of the one before. */
  noteProgress(): void {
    if (!this.isRepeating) this.loadsInARow = 0
  }
}
