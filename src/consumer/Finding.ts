/** One departure from the datareplication.io spec. */
export interface Finding {
  readonly page: string
  /** The entity's place in the page, from 1. Absent if the finding is about the page. */
  readonly entity?: number | undefined
  readonly contentId?: string | undefined
  readonly problem: string
}
